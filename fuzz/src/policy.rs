//! The policies of buckets and of temporary keys.

use berth_policy::{Actions, Effect, Fact, Facts, Policy, Question, Target, Truth};
use berth_types::codec::{decode, encode};

/// A bucket's policy with most kinds of element.
pub fn bucket_seed() -> Vec<u8> {
    br#"{"Version": "2012-10-17", "Statement": [
{"Sid": "a", "Effect": "Allow", "Principal": "*", "Action": ["s3:Get*Object", "s3:ListBucket"],
 "Resource": ["arn:aws:s3:::b", "arn:aws:s3:::b/a?/*x*${*}"],
 "Condition": {"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "::1"]}, "Bool": {"aws:SecureTransport": true}}},
{"Effect": "Deny", "NotPrincipal": {"AWS": "arn:aws:iam::1:user/k"}, "NotAction": "s3:Put*",
 "NotResource": "arn:aws:s3:::b/a*", "Condition": {"StringNotLikeIfExists": {"s3:ExistingObjectTag/t": "v*"}}}
]}"#
        .to_vec()
}

/// A temporary key's policy, as a table catalog sends it.
pub fn session_seed() -> Vec<u8> {
    br#"{"Version": "2012-10-17", "Statement": [
{"Effect": "Allow", "Action": "s3:*", "Resource": "arn:aws:s3:::b/a/*"},
{"Effect": "Allow", "Action": "s3:ListBucket", "Resource": "arn:aws:s3:::b",
 "Condition": {"StringLike": {"s3:prefix": "a/*"}, "Null": {"s3:delimiter": "false"}}}
]}"#
    .to_vec()
}

/// A bucket's policy that can be read is sound, and lets everyone do nothing but read.
pub fn bucket(input: &[u8]) -> bool {
    let Ok(policy) = Policy::of_bucket(&String::from_utf8_lossy(input), "b") else { return false };
    check(&policy);
    let actions = Actions::ALL.iter().filter(|action| !action.is_a_read()).collect();
    for statement in policy.with_effect(Effect::Allow).filter(|it| it.is_for_everyone()) {
        for target in [Target::Bucket, Target::Objects] {
            let question = Question { actions, ..question(target, Facts::default()) };
            assert_eq!(statement.applies(&question), Truth::No);
        }
    }
    true
}

/// A temporary key's policy that can be read is sound.
pub fn session(input: &[u8]) -> bool {
    Policy::of_session(&String::from_utf8_lossy(input)).inspect(check).is_ok()
}

fn question<'a>(target: Target<'a>, facts: Facts<'a>) -> Question<'a> {
    Question { key: "k2", actions: Actions::ALL, bucket: "b", target, facts }
}

/// It is stored without loss, and what it says for certain of any object and any facts, it says of
/// each.
fn check(policy: &Policy) {
    assert_eq!(decode::<Policy>(&encode(policy)).ok().as_ref(), Some(policy));
    let tags = [("t".to_owned(), "v".to_owned())];
    let facts = Facts {
        address: Fact::Is([10, 0, 0, 1].into()),
        is_secure: Fact::Is(true),
        prefix: Fact::Is("a/"),
        delimiter: Fact::Absent,
        existing_tags: Fact::Is(&tags),
        request_tags: Fact::Is(&[]),
        encryption: Fact::Absent,
    };
    for statement in policy.with_effect(Effect::Allow).chain(policy.with_effect(Effect::Deny)) {
        let of_any = statement.applies(&question(Target::Objects, Facts::default()));
        for name in ["a", "a/b", "aé/x*", "x", "/"] {
            let of_one = statement.applies(&question(Target::Object(name), facts));
            assert!(
                of_one != Truth::Maybe && (of_any == Truth::Maybe || of_any == of_one),
                "{name}"
            );
        }
    }
}
