//! Refusals, and Berth's errors as S3's.

use berth_client::{Error, ErrorKind};
use hyper::StatusCode;
use hyper::header::HeaderName;
use s3s::{S3Error, S3ErrorCode as Code};

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Refusal {
    pub error: S3Error,
    /// The elements that S3 gives with this code, by name.
    pub details: Vec<(&'static str, String)>,
    /// The cluster's own words. They may name its servers, so they are for the log alone.
    pub cause: Option<String>,
}

/// Returns early with an S3 error code, any elements for it in braces, and a message.
macro_rules! refuse {
    ($code:ident $({ $($element:ident: $value:expr),+ $(,)? })?, $($message:tt)+) => {
        return Err($crate::error::because(s3s::S3ErrorCode::$code, format!($($message)+))
            $($(.with(stringify!($element), &$value))+)?)
    };
}
pub(crate) use refuse;

pub fn because(code: Code, message: impl Into<String>) -> Refusal {
    Refusal { error: S3Error::with_message(code, message.into()), details: Vec::new(), cause: None }
}

/// With a code that s3s does not know.
pub fn custom(status: StatusCode, code: &'static str, message: impl Into<String>) -> Refusal {
    let mut refusal = because(Code::Custom(code.into()), message);
    refusal.error.set_status_code(status);
    refusal
}

/// For a header or a parameter. `problem` follows its name.
pub fn bad_argument(name: &str, value: impl ToString, problem: &str) -> Refusal {
    because(Code::InvalidArgument, format!("{name} {problem}"))
        .with("ArgumentName", name)
        .with("ArgumentValue", value)
}

pub fn bad_trailer(message: &str) -> Refusal {
    custom(StatusCode::BAD_REQUEST, "MalformedTrailerError", message)
}

/// `condition` is the header's name, in the letter case that S3 gives it.
pub fn unmet(condition: &str) -> Refusal {
    because(Code::PreconditionFailed, format!("the condition {condition} does not hold"))
        .with("Condition", condition)
}

impl Refusal {
    pub fn is(&self, code: Code) -> bool {
        *self.error.code() == code
    }

    /// Adds an element, unless it has one of that name.
    pub fn with(mut self, element: &'static str, value: impl ToString) -> Self {
        if self.details.iter().all(|(name, _)| *name != element) {
            self.details.push((element, value.to_string()));
        }
        self
    }

    /// Sets the one header that the answer has beside the usual ones.
    pub fn with_header(mut self, name: HeaderName, value: String) -> Self {
        self.error.set_headers(value.try_into().map(|value| (name, value)).into_iter().collect());
        self
    }

    /// The most that is known of why it happened.
    pub fn cause(&self) -> Option<&str> {
        self.cause.as_deref().or(self.error.message())
    }

    /// Whether the fault lies with the cluster or the gateway, and not with the request.
    pub fn is_a_failure(&self) -> bool {
        let status = self.error.status_code().unwrap_or(StatusCode::BAD_REQUEST);
        status.is_server_error() && status != StatusCode::NOT_IMPLEMENTED
    }

    /// Logs the cause under the request's id, which is all that its sender learns of a failure.
    pub fn log(&self, call: &str, id: &str) {
        if self.is_a_failure() {
            tracing::warn!(call, id, cause = self.cause(), "a request failed");
        } else {
            tracing::debug!(call, id, cause = self.cause(), "a request was refused");
        }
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

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let cause = error.to_string();
        let refusal = match error.kind() {
            ErrorKind::Invalid => because(Code::InvalidRequest, for_a_tenant(&cause)),
            ErrorKind::Denied => because(Code::AccessDenied, for_a_tenant(&cause)),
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
                because(Code::InvalidAccessKeyId, "the access key is unknown or revoked")
            }
            ErrorKind::Busy => because(Code::SlowDown, "too many requests are waiting: try again"),
            ErrorKind::NoSpace => custom(
                StatusCode::INSUFFICIENT_STORAGE,
                "InsufficientStorage",
                "the disks are full",
            ),
            // Clients repeat these.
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
        Self { cause: Some(cause), ..refusal }
    }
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
