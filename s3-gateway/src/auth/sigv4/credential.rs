//! Who signed, when, and for what.

use chrono::{DateTime, NaiveDate, Utc};
use s3s::S3ErrorCode as Code;

use crate::auth::keys::Key;
use crate::error::{Result, because};
use crate::http::request::REGION;

pub struct Credential<'a> {
    pub key_id: &'a str,
    /// `DATE/REGION/s3/aws4_request`.
    pub scope: &'a str,
    /// The time of signing, as the request spells it.
    pub date: &'a str,
    pub time: DateTime<Utc>,
}

impl<'a> Credential<'a> {
    /// `text` is `KEY/SCOPE`. A fault is refused with `code`, which depends on where they stand.
    pub fn parse(text: &'a str, date: &'a str, own_service: &str, code: Code) -> Result<Self> {
        let malformed = |message: &str| because(code.clone(), message);
        let (key_id, scope) = text.split_once('/').unwrap_or_default();
        let parts: Vec<_> = scope.splitn(4, '/').collect();
        let [day, region, service, "aws4_request"] = parts[..] else {
            return Err(malformed("a credential is KEY/DATE/REGION/s3/aws4_request"));
        };
        if service != own_service {
            return Err(malformed(&format!("the credential's service is not {own_service}")));
        }
        if !region.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-')) {
            // s3cmd signs for the region `US` at first, and then for the one that this element names.
            let rule = format!("a region has lower-case letters, digits and hyphens: use {REGION}");
            return Err(malformed(&rule).with("Region", REGION));
        }
        let Some(time) = parse_time(date) else {
            return Err(malformed("x-amz-date is no time such as 20400131T080000Z"));
        };
        if date.split('T').next() != Some(day) {
            return Err(malformed("the credential's date is not the day of x-amz-date"));
        }
        Ok(Self { key_id, scope, date, time })
    }

    /// Whether `signature` is the one that `key` gives `text` in this scope.
    pub fn holds(&self, key: &Key, text: &str, signature: &str) -> bool {
        key.last_signing_key.has_signed(key.access.secret(), self.scope, text, signature)
    }
}

/// Reads `YYYYMMDDThhmmssZ`, and no other spelling.
pub fn parse_time(text: &str) -> Option<DateTime<Utc>> {
    let number = |digits: &str, len: usize| -> Option<u32> {
        let is_plain = digits.len() == len && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse().ok().filter(|_| is_plain)
    };
    let (day, time) = text.strip_suffix('Z')?.split_once('T')?;
    let day = number(day, 8)?;
    let time = number(time, 6)?;
    let day = NaiveDate::from_ymd_opt((day / 10_000) as i32, day / 100 % 100, day % 100)?;
    Some(day.and_hms_opt(time / 10_000, time / 100 % 100, time % 100)?.and_utc())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_one_spelling() {
        assert_eq!(
            parse_time("20400131T080102Z").unwrap().to_rfc3339(),
            "2040-01-31T08:01:02+00:00"
        );
        for text in
            ["20400231T080000Z", "20400131T240000Z", "2040131T080000Z", "20400131T+80000Z", ""]
        {
            assert_eq!(parse_time(text), None, "{text}");
        }
    }
}
