//! The headers that say when a lifecycle rule will expire an object, or abort an upload.

use berth_client::s3::UploadInfo;
use berth_client::{Expiry, ObjectInfo};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::http::answer;

const ESCAPED_IN_URL: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

fn date(expiry: &Expiry) -> String {
    httpdate::fmt_http_date(answer::time(expiry.unix_ms))
}

/// None, or `x-amz-expiration`.
pub fn of_object(info: &ObjectInfo) -> Option<(&'static str, String)> {
    let expiry = info.expiry.as_ref()?;
    let rule = utf8_percent_encode(&expiry.rule_id, ESCAPED_IN_URL);
    Some(("x-amz-expiration", format!(r#"expiry-date="{}", rule-id="{rule}""#, date(expiry))))
}

/// None, or `x-amz-abort-date` and `x-amz-abort-rule-id`. In the rule's id, only what a header
/// cannot hold is escaped.
pub fn of_upload(info: &UploadInfo) -> impl Iterator<Item = (&'static str, String)> {
    info.expiry.iter().flat_map(|expiry| {
        let rule = utf8_percent_encode(&expiry.rule_id, CONTROLS).to_string();
        [("x-amz-abort-date", date(expiry)), ("x-amz-abort-rule-id", rule)]
    })
}
