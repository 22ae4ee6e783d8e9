//! Documents that are read and refused, and the answers that they give.

#![allow(clippy::unwrap_used)]

use berth_types::codec::{decode, encode};
use serde_json::{Value, json};
use strum::VariantArray;

use crate::Truth::{Maybe, No, Yes};
use crate::pattern::Pattern;
use crate::*;

/// A statement that lets the key `k` read all of bucket `b`, with these elements changed.
fn document(changes: Value) -> String {
    let mut statement = json!({
        "Effect": "Allow",
        "Principal": {"AWS": "arn:aws:iam:::user/k"},
        "Action": "s3:GetObject",
        "Resource": "arn:aws:s3:::b/*",
    });
    let fields = statement.as_object_mut().unwrap();
    fields.extend(changes.as_object().unwrap().clone());
    fields.retain(|_, value| !value.is_null());
    json!({"Version": "2012-10-17", "Statement": [statement]}).to_string()
}

fn statement(changes: Value) -> Statement {
    let policy = Policy::of_bucket(&document(changes), "b").unwrap();
    decode::<Policy>(&encode(&policy)).unwrap().0.remove(0)
}

fn get(target: Target) -> Question {
    Question {
        key: "k",
        actions: Action::GetObject.into(),
        bucket: "b",
        target,
        facts: Facts::default(),
    }
}

/// The plain definition of a match, which takes exponential time.
fn matches_by_trying_all(pattern: &[char], text: &[char]) -> bool {
    match (pattern, text) {
        ([], _) => text.is_empty(),
        (['*', rest @ ..], _) => {
            (0..=text.len()).any(|skip| matches_by_trying_all(rest, &text[skip..]))
        }
        ([wanted, rest @ ..], [found, more @ ..]) => {
            (*wanted == '?' || wanted == found) && matches_by_trying_all(rest, more)
        }
        _ => false,
    }
}

fn all_words(letters: &[char], max_len: usize) -> Vec<Vec<char>> {
    let mut words = vec![Vec::new()];
    let mut next = 0;
    while words[next].len() < max_len {
        let word = words[next].clone();
        words.extend(letters.iter().map(|letter| [&word[..], &[*letter]].concat()));
        next += 1;
    }
    words
}

#[test]
fn every_short_pattern_matches_as_the_definition_says() {
    let texts = all_words(&['a', 'é'], 5);
    for letters in all_words(&['a', 'é', '*', '?'], 5) {
        let written: String = letters.iter().collect();
        let Ok(pattern) = Pattern::parse(&written) else {
            assert!(written.contains('?') && written.matches('*').count() > 1, "{written}");
            continue;
        };
        for text in &texts {
            let expected = matches_by_trying_all(&letters, text);
            let text: String = text.iter().collect();
            assert_eq!(pattern.matches(&text), expected, "{written} on {text}");
            for (end, _) in text.char_indices() {
                let verdict = pattern.matches_after(&text[..end]);
                assert!(
                    verdict == Maybe || verdict == expected.into(),
                    "{written} after {end} of {text}"
                );
            }
        }
    }
}

#[test]
fn an_escaped_wildcard_is_a_plain_character() {
    let pattern = Pattern::parse("a${*}${?}${$}*").unwrap();
    assert!(pattern.matches("a*?$b"));
    assert!(!pattern.matches("ab?$"));
    assert!(!Pattern::exact("a*").unwrap().matches("ab"));
}

#[test]
fn an_action_is_stored_under_its_number() {
    for action in Action::VARIANTS {
        assert_eq!(decode::<u8>(&encode(action)).unwrap(), *action as u8);
    }
}

#[test]
fn a_statement_is_about_its_principal_action_and_resource() {
    let logs = statement(json!({"Resource": "arn:aws:s3:::b/logs/*.gz", "Action": "S3:get*"}));
    let question = get(Target::Object("logs/2040/a.gz"));
    assert_eq!(logs.applies(&question), Yes);
    assert_eq!(logs.applies(&Question { key: "other", ..question }), No);
    assert_eq!(logs.applies(&Question { actions: Action::PutObject.into(), ..question }), No);
    assert_eq!(logs.applies(&get(Target::Object("logs/a.txt"))), No);
    assert_eq!(logs.applies(&get(Target::Objects)), Maybe);
    assert_eq!(statement(json!({})).applies(&get(Target::Objects)), Yes);
}

#[test]
fn the_negated_elements_cover_all_the_rest() {
    let deny = statement(json!({
        "Effect": "Deny",
        "Principal": null, "NotPrincipal": {"AWS": ["boss", "arn:aws:iam::1:root"]},
        "Action": null, "NotAction": "s3:PutObject",
        "Resource": null, "NotResource": "arn:aws:s3:::b/open/*",
    }));
    let question = get(Target::Object("a"));
    assert_eq!(deny.applies(&question), Yes);
    assert_eq!(deny.applies(&Question { key: "boss", ..question }), No);
    assert_eq!(deny.applies(&Question { key: ADMIN, ..question }), No);
    assert_eq!(deny.applies(&Question { actions: Action::PutObject.into(), ..question }), No);
    assert_eq!(deny.applies(&get(Target::Object("open/a"))), No);
    assert_eq!(deny.applies(&get(Target::Objects)), Maybe);
}

#[test]
fn conditions_hold_as_in_aws() {
    let tags = [("team".to_owned(), "red".to_owned())];
    let facts = Facts {
        address: Fact::Is("::ffff:10.1.2.3".parse().unwrap()),
        is_secure: Fact::Is(false),
        prefix: Fact::Is("home/a/"),
        delimiter: Fact::Absent,
        existing_tags: Fact::Is(&tags),
        request_tags: Fact::Unknown,
        encryption: Fact::Absent,
    };
    for (condition, expected) in [
        (json!({"IpAddress": {"aws:SourceIp": ["192.0.2.1", "10.0.0.0/8"]}}), Yes),
        (json!({"IpAddress": {"aws:SourceIp": "2001:db8::/32"}}), No),
        (json!({"NotIpAddress": {"aws:SourceIp": ["192.0.2.1", "10.0.0.0/8"]}}), No),
        (json!({"Bool": {"aws:SecureTransport": "false"}}), Yes),
        (json!({"Bool": {"aws:securetransport": true}}), No),
        (json!({"StringLike": {"s3:prefix": "home/*"}}), Yes),
        (json!({"StringEquals": {"s3:prefix": "home/*"}}), No),
        (json!({"StringLike": {"s3:prefix": "home/*", "s3:delimiter": "/"}}), No),
        (json!({"StringEqualsIfExists": {"s3:delimiter": "/"}}), Yes),
        (json!({"StringEquals": {"s3:ExistingObjectTag/team": ["blue", "red"]}}), Yes),
        (json!({"StringEquals": {"s3:ExistingObjectTag/Team": "red"}}), No),
        (json!({"StringNotLike": {"s3:ExistingObjectTag/team": "r*"}}), No),
        (json!({"StringEquals": {"s3:RequestObjectTag/team": "red"}}), Maybe),
        (json!({"StringNotEquals": {"s3:x-amz-server-side-encryption": "AES256"}}), Yes),
        (json!({"Null": {"s3:x-amz-server-side-encryption": "true"}}), Yes),
        (json!({"Null": {"s3:x-amz-server-side-encryption": "false"}}), No),
        (json!({"Null": {"s3:ExistingObjectTag/team": "false"}}), Yes),
    ] {
        let question = Question { facts, ..get(Target::Object("a")) };
        assert_eq!(
            statement(json!({"Condition": condition})).applies(&question),
            expected,
            "{condition}"
        );
    }
}

#[test]
fn only_a_narrow_network_keeps_a_statement_for_everyone_from_being_public() {
    let from = |operator: &str, network: &str| {
        statement(json!({"Principal": "*", "Condition": {operator: {"aws:SourceIp": network}}}))
    };
    assert!(statement(json!({"Principal": {"AWS": ["*"]}})).is_public());
    assert!(from("IpAddress", "0.0.0.0/1").is_public());
    assert!(from("NotIpAddress", "10.0.0.0/8").is_public());
    assert!(!from("IpAddress", "10.0.0.0/8").is_public());
    assert!(!statement(json!({})).is_public());
}

#[test]
fn what_would_not_be_enforced_is_refused_by_name() {
    let many: Vec<_> = (0..512).map(|number| format!("arn:aws:s3:::b/{number}")).collect();
    for (changes, cause) in [
        (json!({"Effect": "allow"}), "Effect must be"),
        (json!({"Conditions": {}}), "\"Conditions\" is not supported"),
        (json!({"Principal": null}), "one of Principal and NotPrincipal"),
        (json!({"Principal": {"Service": "s3.amazonaws.com"}}), "the one element AWS"),
        (json!({"Principal": {"AWS": "arn:aws:iam::1:group/g"}}), "with a key's name"),
        (json!({"Principal": null, "NotPrincipal": {"AWS": "k"}}), "only with Deny"),
        (json!({"Principal": "*", "Action": "s3:*"}), "s3:PutObject is allowed to everyone"),
        (json!({"Action": "s3:GetObjects"}), "\"s3:GetObjects\" is not supported"),
        (json!({"Action": []}), "an empty list"),
        (json!({"Action": "s3:DeleteBucket"}), "has no say"),
        (json!({"Action": "s3:ListBucket"}), "no action applies"),
        (json!({"Resource": "arn:aws:s3:::b2/*"}), "nor something in that"),
        (json!({"Resource": "arn:aws:s3:::b/${aws:username}/*"}), "policy variable"),
        (json!({"Resource": "arn:aws:s3:::b/*a?b*"}), "between two *"),
        (json!({"Resource": many}), "513 principals, resources and values"),
        (json!({"Sid": "x".repeat(20 << 10)}), "bytes in a policy"),
        (json!({"Condition": {"StringLike": {"aws:Referer": "x"}}}), "\"aws:Referer\" is not"),
        (json!({"Condition": {"StringLike": {"aws:SourceIp": "10.*"}}}), "\"StringLike\" is not"),
        (json!({"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}}), "no network"),
        (json!({"Condition": {"Bool": {"aws:SecureTransport": "no"}}}), "true or false"),
    ] {
        let error = Policy::of_bucket(&document(changes), "b").unwrap_err().to_string();
        assert!(error.contains(cause), "{error} lacks {cause}");
    }
    let twice = document(json!({})).replace("\"Effect\"", "\"Effect\": \"Deny\", \"Effect\"");
    assert!(Policy::of_bucket(&twice, "b").unwrap_err().to_string().contains("given twice"));
}

#[test]
fn a_catalogs_session_policy_is_read() {
    let text = json!({"Statement": [
        {"Effect": "Allow", "Action": ["s3:GetObject"], "Resource": "arn:aws:s3:::b/table/*"},
        {"Effect": "Allow", "Action": ["kms:Decrypt"], "Resource": "arn:aws:kms:us-east-1:1:key/*"},
    ]});
    let policy = Policy::of_session(&format!("\u{feff}{text}\r\n")).unwrap();
    let verdict = |name| policy.0.iter().map(|one| one.applies(&get(Target::Object(name)))).max();
    assert_eq!(verdict("table/a"), Some(Yes));
    assert_eq!(verdict("other/a"), Some(No));
    assert!(
        Policy::of_session(&document(json!({}))).unwrap_err().to_string().contains("Principal")
    );
}
