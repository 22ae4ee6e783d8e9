//! A bucket's lifecycle rules. The cluster checks them, stores them and acts on them, so the gateway
//! only reads and writes S3's XML.

mod from_xml;
mod spelling;
mod to_xml;

use std::time::Duration;

use berth_client::ErrorKind;
use bytes::Bytes;
use s3s::S3ErrorCode as Code;
use s3s::dto::{BucketLifecycleConfiguration, GetBucketLifecycleConfigurationOutput};

use self::spelling::Spelling;
use crate::context::Context;
use crate::error::{Refusal, Result, bad_argument, refuse};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::Request;

/// Says which small objects are transitioned. Its two values differ only for the archive classes,
/// which are refused, so both are obeyed. Terraform waits until it reads back the one that it sent.
const MINIMUM_SIZE: &str = "x-amz-transition-default-minimum-object-size";
const SAME_FOR_ALL: &str = "all_storage_classes_128K";
const VARIES: &str = "varies_by_storage_class";
/// About how long it takes to write one rule.
const RULE_TIME: Duration = Duration::from_micros(20);

pub async fn get(context: &Context) -> Result<Answer> {
    let rules = context.locker().lifecycle().await?;
    let Some(first) = rules.first() else {
        refuse!(NoSuchLifecycleConfiguration, "the bucket has no lifecycle rules")
    };
    let varies = Spelling::of(first).minimum_size_varies;
    let expected = RULE_TIME * rules.len() as u32;
    let write = move || {
        let rules = Some(rules.into_iter().map(to_xml::rule).collect());
        answer::xml(&GetBucketLifecycleConfigurationOutput { rules, ..Default::default() })
    };
    Ok(with_minimum_size(context.compute(expected, write).await?, varies))
}

pub async fn put(context: &Context, xml: &Bytes) -> Result<Answer> {
    let varies = minimum_size_varies(&context.request)?;
    let BucketLifecycleConfiguration { rules } = context.parse(xml).await?;
    let rules = rules.into_iter().map(|rule| from_xml::rule(rule, varies));
    context.locker().set_lifecycle(rules.collect::<Result<_>>()?).await.map_err(as_rule_error)?;
    Ok(with_minimum_size(answer::ok()?, varies))
}

pub async fn delete(context: &Context) -> Result<Answer> {
    context.locker().clear_lifecycle().await?;
    answer::no_content()
}

fn minimum_size_varies(request: &Request) -> Result<bool> {
    match request.filled_header(MINIMUM_SIZE) {
        None | Some(SAME_FOR_ALL) => Ok(false),
        Some(VARIES) => Ok(true),
        Some(other) => {
            Err(bad_argument(MINIMUM_SIZE, other, &format!("is {SAME_FOR_ALL} or {VARIES}")))
        }
    }
}

fn with_minimum_size(answer: Answer, varies: bool) -> Answer {
    answer.with(MINIMUM_SIZE, if varies { VARIES } else { SAME_FOR_ALL })
}

/// A tier that the cluster lacks is a fault of the rule, and to send that again would not help.
fn as_rule_error(error: berth_client::Error) -> Refusal {
    if !matches!(error.kind(), ErrorKind::Invalid | ErrorKind::TooFewDisks) {
        return error.into();
    }
    let mut refusal = Refusal::from(ErrorKind::Invalid.because(error.to_string()));
    refusal.error.set_code(Code::InvalidArgument);
    refusal
}
