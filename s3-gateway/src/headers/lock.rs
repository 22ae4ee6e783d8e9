//! Retentions and legal holds in S3's words, and the headers that carry them.

use berth_client::{LockInfo, Object, ObjectInfo, Retention, RetentionMode};
use chrono::{DateTime, SecondsFormat, Utc};

use crate::error::{Result, bad_argument};
use crate::http::request::Request;

const MODE: &str = "x-amz-object-lock-mode";
const UNTIL: &str = "x-amz-object-lock-retain-until-date";
const LEGAL_HOLD: &str = "x-amz-object-lock-legal-hold";
const BYPASS: &str = "x-amz-bypass-governance-retention";

pub fn parse_mode(text: &str) -> Option<RetentionMode> {
    match text {
        "GOVERNANCE" => Some(RetentionMode::Governance),
        "COMPLIANCE" => Some(RetentionMode::Compliance),
        _ => None,
    }
}

pub fn show_mode(mode: RetentionMode) -> String {
    mode.as_str().to_ascii_uppercase()
}

/// The end of a retention, in the header or element `argument`, in milliseconds since 1970.
pub fn parse_until(argument: &str, text: &str) -> Result<u64> {
    let Ok(until) = DateTime::parse_from_rfc3339(text) else {
        return Err(bad_argument(argument, text, "is no date such as 2040-01-31T08:00:00Z"));
    };
    if until <= DateTime::<Utc>::from(std::time::SystemTime::now()) {
        return Err(bad_argument(argument, text, "must be in the future"));
    }
    Ok(until.timestamp_millis() as u64)
}

pub fn show_until(retention: Retention) -> String {
    let until = DateTime::from_timestamp_millis(retention.until_unix_ms as i64);
    until.unwrap_or_default().to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// The lock that a write's headers ask for its version, if any.
pub fn asked_for(request: &Request) -> Result<Option<LockInfo>> {
    let mut lock = LockInfo::default();
    lock.retention = match (request.filled_header(MODE), request.filled_header(UNTIL)) {
        (None, None) => None,
        (Some(mode), Some(until)) => {
            let unknown = || bad_argument(MODE, mode, "is GOVERNANCE or COMPLIANCE");
            Some(Retention::new(parse_mode(mode).ok_or_else(unknown)?, parse_until(UNTIL, until)?))
        }
        (Some(_), None) => return Err(bad_argument(UNTIL, "", &format!("must come with {MODE}"))),
        (None, Some(_)) => return Err(bad_argument(MODE, "", &format!("must come with {UNTIL}"))),
    };
    lock.legal_hold = request.switch(LEGAL_HOLD, ["ON", "OFF"])?;
    Ok((lock != LockInfo::default()).then_some(lock))
}

/// Whether the request asks to bypass a retention in governance mode.
pub fn asks_bypass(request: &Request) -> Result<bool> {
    request.switch(BYPASS, ["true", "false"])
}

pub fn bypassing_if(asks_bypass: bool, object: Object) -> Object {
    if asks_bypass { object.bypass_governance() } else { object }
}

/// The headers with which a read shows its version's lock.
pub fn headers(info: &ObjectInfo) -> impl Iterator<Item = (&'static str, String)> {
    let lock = info.lock.unwrap_or_default();
    let retention = lock.retention.map(|it| [(MODE, show_mode(it.mode)), (UNTIL, show_until(it))]);
    let legal_hold = lock.legal_hold.then(|| (LEGAL_HOLD, "ON".into()));
    retention.into_iter().flatten().chain(legal_hold)
}
