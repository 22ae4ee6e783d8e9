//! The cluster's errors as S3's: the code for each kind, and a message that a tenant may see.

use berth_client::{Error, ErrorKind};
use berth_types::error::{is_overloaded, marker_met};
use hyper::StatusCode;
use s3s::S3ErrorCode as Code;

use super::{Overload, Refusal, because, custom, unmet};

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let cause = error.to_string();
        let refusal = match error.kind() {
            _ if is_overloaded(&error) => Overload::Leader.into(),
            ErrorKind::Invalid => because(Code::InvalidRequest, for_a_tenant(&cause)),
            ErrorKind::Denied | ErrorKind::Locked => {
                because(Code::AccessDenied, for_a_tenant(&cause))
            }
            ErrorKind::Unsupported => because(Code::NotImplemented, for_a_tenant(&cause)),
            ErrorKind::QuotaExceeded => {
                custom(StatusCode::FORBIDDEN, "QuotaExceeded", for_a_tenant(&cause))
            }
            ErrorKind::FunctionFailed => {
                custom(StatusCode::BAD_REQUEST, "FunctionFailed", function_failure(&cause))
            }
            ErrorKind::NoSuchLocker => because(Code::NoSuchBucket, "the bucket does not exist"),
            ErrorKind::NotFound => because(Code::NoSuchKey, "the key does not exist"),
            ErrorKind::AlreadyExists => unmet("If-None-Match"),
            ErrorKind::VersionMismatch => unmet("If-Match"),
            ErrorKind::NotEmpty => because(Code::BucketNotEmpty, "the bucket is not empty"),
            ErrorKind::Unauthenticated => {
                because(Code::InvalidAccessKeyId, "the access key is unknown, revoked or expired")
            }
            ErrorKind::Busy => because(Code::SlowDown, "too many requests are waiting: try again"),
            ErrorKind::NoSpace => custom(
                StatusCode::INSUFFICIENT_STORAGE,
                "InsufficientStorage",
                "the disks are full",
            ),
            // These pass with time, and clients send the request again after a 503.
            ErrorKind::Unavailable
            | ErrorKind::Changed
            | ErrorKind::Expired
            | ErrorKind::SessionLost
            | ErrorKind::NotLeader
            | ErrorKind::Disconnected
            | ErrorKind::TooFewDisks => because(
                Code::ServiceUnavailable,
                "the request cannot be served just now: try again",
            ),
            ErrorKind::OutcomeUnknown => {
                because(Code::InternalError, "the change was made whole or not at all: try again")
            }
            _ => because(Code::InternalError, "the request failed, and the gateway's log says why"),
        };
        Self { cause: Some(cause), marker: marker_met(&error).map(Box::new), ..refusal }
    }
}

/// Rewords one of the cluster's messages about a request for its sender. It leaves out advice for
/// the admin and the servers' addresses, and calls a locker a bucket.
fn for_a_tenant(message: &str) -> String {
    let is_for_the_admin = |clause: &str| clause.contains("`berth ") || clause.contains(" --");
    let mut clauses = message.split(": ");
    let first = clauses.next();
    let kept = first.into_iter().chain(clauses.filter(|clause| !is_for_the_admin(clause)));
    let kept = kept.collect::<Vec<_>>().join(": ");
    let words = kept.split(' ').map(|word| match word {
        "locker" => "bucket",
        "locker's" => "bucket's",
        _ if is_an_address(word) => "(a server)",
        _ => word,
    });
    unescape(&words.collect::<Vec<_>>().join(" "))
}

/// Undoes the `\u{1}` with which the cluster quotes an unprintable character of a name.
fn unescape(message: &str) -> String {
    let character = |text: &str| {
        let (digits, rest) = text.split_once('}')?;
        let character = char::from_u32(u32::from_str_radix(digits, 16).ok()?)?;
        Some(format!("{character}{rest}"))
    };
    let mut parts = message.split("\\u{");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |all, part| all + &character(part).unwrap_or_else(|| format!("\\u{{{part}")))
}

/// Rewords a function's failure. What the function itself printed stays as it is.
fn function_failure(message: &str) -> String {
    let (own, printed) = message.split_at(message.find("; its stderr: ").unwrap_or(message.len()));
    for_a_tenant(own) + printed
}

fn is_an_address(word: &str) -> bool {
    let parts = word.trim_end_matches([':', ',', ';', ')']).rsplit_once(':');
    parts.is_some_and(|(host, port)| !host.is_empty() && matches!(port.parse::<u16>(), Ok(100..)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_error_of_the_cluster_shows_a_tenant_an_address_or_the_command_line() {
        let cause =
            "cannot connect to osd-0.berth:7300: locker a at [::1]:7300: run `berth status`";
        for kind in ErrorKind::ALL {
            let refusal = Refusal::from(kind.because(cause));
            let message = refusal.error.message().unwrap();
            assert!(
                !["7300", "berth", "locker"].iter().any(|word| message.contains(word)),
                "{message}"
            );
            assert_eq!(refusal.cause(), Some(cause));
        }
    }

    #[test]
    fn what_a_function_printed_is_not_reworded() {
        let cause = "function f exited with 2; its stderr: main.rs:120: usage: f --locker";
        let refusal = Refusal::from(ErrorKind::FunctionFailed.because(cause));
        assert_eq!(refusal.error.message(), Some(cause));
    }
}
