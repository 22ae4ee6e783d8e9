//! The events of the audit log, and the line of JSON that each becomes.

use std::fmt::Write;
use std::net::IpAddr;

use chrono::{DateTime, SecondsFormat};
use minicbor::{Decode, Encode};

/// The [`AuditEvent::result`] of what succeeded.
pub const OK: &str = "ok";
/// The [`AuditEvent::action`] of an event that stands for others, which were not recorded.
pub const DROPPED: &str = "Dropped";
/// Stands for a caller that has proved no key.
pub const UNKNOWN_KEY: &str = "(unknown)";

/// The start of `text`, for an event. A refused request may have longer texts than any valid one.
pub fn cut(text: &str, max_bytes: usize) -> String {
    text[..text.floor_char_boundary(max_bytes)].into()
}

/// Something that was done or refused. It holds no secret.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
#[rustfmt::skip]
pub struct AuditEvent {
    /// When, in milliseconds since 1970.
    #[n(0)] pub unix_ms: u64,
    /// The key's name. Others are in brackets: `(admin)`, `(anonymous)`, `(unknown)` for a caller
    /// that proved no key, `(lifecycle)`, and `(cluster)`.
    #[n(1)] pub key: String,
    /// Such as `PutObject` or `CreateKey`.
    #[n(2)] pub action: String,
    /// `ok`, or the kind of error, or S3's code for it.
    #[n(3)] pub result: String,
    /// Where the request came from.
    #[n(4)] pub address: Option<IpAddr>,
    /// The locker that it was in.
    #[n(5)] pub locker: Option<String>,
    /// The object, prefix, list, snapshot, key or disk that it was about.
    #[n(6)] pub name: Option<String>,
    /// The version that it made, or named.
    #[n(7)] pub version: Option<String>,
    /// The number of the change, which is the same if its line is ever written twice.
    #[n(8)] pub change: Option<u64>,
    /// The S3 call, unless the request was native.
    #[n(9)] pub s3_call: Option<String>,
    /// The `x-amz-request-id` of that call.
    #[n(10)] pub request_id: Option<u64>,
    /// The session's name, if the key was a temporary one.
    #[n(11)] pub session: Option<String>,
    /// What else tells it from others, such as a copy's source or the settings that were changed.
    #[n(12)] pub detail: Option<String>,
}

/// An event that says how many others of this `sort` are missing.
pub fn dropped(count: u64, sort: &str, unix_ms: u64) -> AuditEvent {
    AuditEvent {
        unix_ms,
        key: "(cluster)".into(),
        action: DROPPED.into(),
        result: "dropped".into(),
        detail: Some(format!("{count} {sort}")),
        ..AuditEvent::default()
    }
}

/// How many events are missing, if `event` is from [`dropped`].
pub fn dropped_count(event: &AuditEvent) -> Option<u64> {
    event.detail.as_ref().filter(|_| event.action == DROPPED)?.split(' ').next()?.parse().ok()
}

/// About how much room `event` takes.
pub fn size_bytes(event: &AuditEvent) -> usize {
    let long_texts = [&event.name, &event.detail, &event.session, &event.locker];
    128 + event.key.len() + long_texts.into_iter().flatten().map(String::len).sum::<usize>()
}

/// Adds `event` to `lines`, as a JSON object and a line feed.
pub fn push_json_line(event: &AuditEvent, lines: &mut String) {
    let time = DateTime::from_timestamp_millis(event.unix_ms as i64).unwrap_or_default();
    lines.extend(["{\"time\":\"", &time.to_rfc3339_opts(SecondsFormat::Millis, true), "\""]);
    let address = event.address.map(|address| address.to_string());
    let request_id = event.request_id.map(|id| format!("{id:016X}"));
    let texts = [
        ("key", Some(&event.key)),
        ("session", event.session.as_ref()),
        ("address", address.as_ref()),
        ("action", Some(&event.action)),
        ("locker", event.locker.as_ref()),
        ("name", event.name.as_ref()),
        ("version", event.version.as_ref()),
        ("result", Some(&event.result)),
        ("detail", event.detail.as_ref()),
        ("s3_call", event.s3_call.as_ref()),
        ("request_id", request_id.as_ref()),
    ];
    for (field, text) in texts {
        if let Some(text) = text {
            lines.extend([",\"", field, "\":\""]);
            push_escaped(text, lines);
            lines.push('"');
        }
    }
    if let Some(number) = event.change {
        _ = write!(lines, ",\"change\":{number}");
    }
    lines.push_str("}\n");
}

/// JSON would allow U+0085, U+2028 and U+2029 as they are, but some readers end a line at them.
fn push_escaped(text: &str, line: &mut String) {
    for character in text.chars() {
        match character {
            '"' | '\\' => line.extend(['\\', character]),
            _ if character.is_control() || matches!(character, '\u{2028}' | '\u{2029}') => {
                _ = write!(line, "\\u{:04x}", character as u32);
            }
            _ => line.push(character),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_end_its_string_or_its_line() {
        let event = AuditEvent {
            unix_ms: 1500,
            key: "k".into(),
            action: "PutObject".into(),
            result: OK.into(),
            name: Some("é\"}\n{\\\u{85}\u{2028}".into()),
            change: Some(7),
            ..AuditEvent::default()
        };
        let mut line = String::new();
        push_json_line(&event, &mut line);
        let expected = r#"{"time":"1970-01-01T00:00:01.500Z","key":"k","action":"PutObject","name":"é\"}\u000a{\\\u0085\u2028","result":"ok","change":7}"#;
        assert_eq!(line, format!("{expected}\n"));
    }
}
