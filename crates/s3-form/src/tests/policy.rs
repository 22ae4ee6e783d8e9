use crate::{Error, Fields, Policy};

fn parse(conditions: &str) -> Result<Policy, Error> {
    let json =
        format!(r#"{{"expiration": "2040-01-31T08:00:00.000Z", "conditions": [{conditions}]}}"#);
    Policy::from_json(json.as_bytes())
}

/// `fields` are given as `name=value`.
fn check(conditions: &str, fields: &[&str]) -> Result<(), Error> {
    let mut form = Fields::default();
    for (name, value) in fields.iter().map(|field| field.split_once('=').unwrap()) {
        form.add(name.into(), value.into()).unwrap();
    }
    parse(conditions).unwrap().check(&form)
}

#[test]
fn every_condition_must_hold() {
    for (conditions, fields, holds) in [
        (r#"{"Key": "a"}"#, &["key=a"][..], true),
        (r#"{"key": "a"}"#, &["key=A"], false),
        (r#"{"key": "a"}"#, &[], false),
        (r#"{"key": "a", "key": "b"}"#, &["key=b"], false),
        (r#"{"key": "a", "acl": "private"}"#, &["key=a", "acl=public-read"], false),
        (r#"{"success_action_status": 201}"#, &["success_action_status=201"], true),
        (r#"["EQ", "$key", "a"]"#, &["key=ab"], false),
        (r#"["starts-with", "$key", "a/"]"#, &["key=a/b,c"], true),
        (r#"["starts-with", "$key", "a/"]"#, &["key=b/a/"], false),
        (r#"["starts-with", "$key", "a/"], ["starts-with", "$key", "b/"]"#, &["key=a/"], false),
        (r#"["starts-with", "$x-amz-meta-a", ""]"#, &[], true),
        (r#"["starts-with", "$Content-Type", "image/"]"#, &["content-type=image/a, image/b"], true),
        (
            r#"["starts-with", "$Content-Type", "image/"]"#,
            &["content-type=image/a,text/html"],
            false,
        ),
    ] {
        assert_eq!(check(conditions, fields).is_ok(), holds, "{conditions} of {fields:?}");
    }
}

#[test]
fn every_field_that_has_an_effect_needs_a_condition() {
    let fields = ["policy=p", "x-amz-signature=s", "x-ignore-me=1", "bucket=b", "key=k", "acl="];
    let refusal = check(r#"{"key": "k"}"#, &fields).unwrap_err();
    assert_eq!(refusal, Error::Denied("Extra input fields: acl, bucket".into()));
}

#[test]
fn a_file_must_be_within_every_range() {
    let policy = parse(r#"["content-length-range", 1, 100], ["content-length-range", "5", "200"]"#);
    assert_eq!(policy.unwrap().file_bytes, 5..=100);
}

#[test]
fn what_a_policy_cannot_enforce_is_refused() {
    for conditions in [
        r#"["ends-with", "$key", "a"]"#,
        r#"["eq", "key", "a"]"#,
        r#"["eq", "$key", "a", "b"]"#,
        r#"["content-length-range", -1, 5]"#,
        r#"["content-length-range", 6, 5]"#,
        r#"["content-length-range", 0]"#,
        r#"{"key": null}"#,
        "{}",
        &"[".repeat(10_000),
    ] {
        assert!(matches!(parse(conditions), Err(Error::BadPolicy(_))), "{conditions}");
    }
    for json in [
        r#"{"conditions": []}"#,
        r#"{"expiration": "2040-01-31T08:00:00Z", "conditions": [{"key": "a"}], "conditions": []}"#,
        r#"{"expiration": "tomorrow", "conditions": []}"#,
        r#"{"expiration": "2040-01-31T08:00:00Z"}"#,
        r#"{"expiration": "2040-01-31T08:00:00Z", "conditions": [], "Conditions": [{"key": "a"}]}"#,
    ] {
        assert!(matches!(Policy::from_json(json.as_bytes()), Err(Error::BadPolicy(_))), "{json}");
    }
}

#[test]
fn a_policy_may_be_broken_into_lines() {
    let json = r#"{"expiration": "2040-01-31T09:00:00+01:00", "conditions": []}"#;
    let mut text = base64_simd::STANDARD.encode_to_string(json);
    text.insert_str(60, "\r\n");
    assert_eq!(
        Policy::from_base64(&text).unwrap().expiration.to_rfc3339(),
        "2040-01-31T08:00:00+00:00"
    );
}
