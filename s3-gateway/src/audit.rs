//! Keeps the requests that were refused, and reports them to the leader for the audit log.
//!
//! The leader records what succeeds. It never sees a bad signature, and cannot tell which of its own
//! refusals a client was told of.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use berth_client::{AuditEvent, ErrorKind, gateway};
use berth_types::audit::UNKNOWN_KEY;
use berth_types::audit::cut;
use berth_types::audit::size_bytes;
use hyper::StatusCode;
use parking_lot::Mutex;
use s3s::S3ErrorCode as Code;

use crate::auth::keys::{Key, Keys};
use crate::error::Refusal;
use crate::http::error_body::{ErrorContext, now};

pub const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// What one key's refusals may gather between two reports. All callers with no key count as one.
const KEY_MAX_BYTES: usize = 256 << 10;
const TOTAL_MAX_BYTES: usize = 2 << 20;
const EVENTS_PER_REPORT: usize = 256;
const TEXT_MAX_BYTES: usize = 1024;

#[derive(Default)]
pub struct Refusals(Mutex<Waiting>);

#[derive(Default)]
struct Waiting {
    events: Vec<AuditEvent>,
    bytes_by_key: HashMap<String, usize>,
    bytes: usize,
    dropped: u64,
}

/// A request, or one name of a batch.
pub struct Attempt<'a> {
    pub call: &'static str,
    pub request: &'a ErrorContext,
    pub address: IpAddr,
    /// The key that it has proved.
    pub key: Option<&'a Key>,
    /// The object, prefix or role that it is about.
    pub name: &'a str,
    /// What else is known of its sender.
    pub detail: Option<String>,
}

/// A read that finds nothing has not been refused, and a client tries again after a 5xx.
fn is_audited(refusal: &Refusal, is_read: bool) -> bool {
    let status = refusal.error.status_code().unwrap_or(StatusCode::BAD_REQUEST);
    let is_about_access = status == StatusCode::FORBIDDEN
        || [Code::NoSuchBucket, Code::ExpiredToken, Code::InvalidToken]
            .contains(refusal.error.code());
    is_about_access
        || (!is_read && (!refusal.is_a_failure() || status == StatusCode::INSUFFICIENT_STORAGE))
}

impl Refusals {
    pub fn note(&self, attempt: Attempt, refusal: &Refusal) {
        let request = attempt.request;
        if !is_audited(refusal, request.is_read()) {
            return;
        }
        let if_any = |text: &str| (!text.is_empty()).then(|| cut(text, TEXT_MAX_BYTES));
        let mut event = AuditEvent::default();
        event.unix_ms = now().timestamp_millis() as u64;
        event.key = attempt.key.map_or(UNKNOWN_KEY, |key| &key.name).into();
        event.session = attempt.key.and_then(|key| Some(key.temporary.as_ref()?.session.clone()));
        event.detail = attempt.detail.as_deref().and_then(if_any);
        event.address = Some(attempt.address);
        event.action = attempt.call.into();
        event.s3_call = Some(attempt.call.into());
        event.request_id = u64::from_str_radix(&request.request_id, 16).ok();
        event.locker = if_any(&request.bucket);
        event.name = if_any(attempt.name);
        event.version = request.version.as_deref().and_then(if_any);
        event.result = refusal.error.code().as_str().into();
        self.push(event);
    }

    fn push(&self, event: AuditEvent) {
        let bytes = size_bytes(&event);
        let waiting = &mut *self.0.lock();
        let own_bytes = waiting.bytes_by_key.get(&event.key).copied().unwrap_or(0);
        if own_bytes + bytes > KEY_MAX_BYTES || waiting.bytes + bytes > TOTAL_MAX_BYTES {
            waiting.dropped += 1;
            return;
        }
        waiting.bytes_by_key.insert(event.key.clone(), own_bytes + bytes);
        waiting.bytes += bytes;
        waiting.events.push(event);
    }

    /// Sends what has gathered. What the leader does not take is counted in the next report.
    pub async fn report(&self, keys: &Keys) {
        let Ok(admin) = keys.admin().await else { return };
        let Waiting { mut events, mut dropped, .. } = std::mem::take(&mut *self.0.lock());
        while !events.is_empty() || dropped > 0 {
            let some: Vec<_> = events.drain(..events.len().min(EVENTS_PER_REPORT)).collect();
            let count = some.len() as u64;
            match gateway::report_refusals(admin, some, dropped).await {
                Ok(()) => dropped = 0,
                // A leader of format version 1 has no audit log.
                Err(error) if error.kind() == ErrorKind::Unsupported => return,
                Err(_) => {
                    self.0.lock().dropped += dropped + count + events.len() as u64;
                    return;
                }
            }
        }
    }
}
