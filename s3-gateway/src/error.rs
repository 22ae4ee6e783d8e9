//! Berth's errors as S3's.

use berth_client::{Error, ErrorKind};
use hyper::StatusCode;
use s3s::{S3Error, S3ErrorCode as Code};

pub type Result<T, E = Refusal> = std::result::Result<T, E>;

#[derive(Debug)]
pub struct Refusal(pub S3Error);

/// Returns early with an S3 error code and a message.
macro_rules! refuse {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::error::because(s3s::S3ErrorCode::$code, format!($($message)+)))
    };
}
pub(crate) use refuse;

pub fn because(code: Code, message: impl Into<String>) -> Refusal {
    Refusal(S3Error::with_message(code, message.into()))
}

/// With a code that s3s does not know.
pub fn custom(status: StatusCode, code: &'static str, message: impl Into<String>) -> Refusal {
    let mut refusal = because(Code::Custom(code.into()), message);
    refusal.0.set_status_code(status);
    refusal
}

pub fn bad_trailer(message: &str) -> Refusal {
    custom(StatusCode::BAD_REQUEST, "MalformedTrailerError", message)
}

impl Refusal {
    pub fn is(&self, code: Code) -> bool {
        *self.0.code() == code
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        let code = match error.kind() {
            ErrorKind::Invalid => Code::InvalidRequest,
            ErrorKind::NoSuchLocker => Code::NoSuchBucket,
            ErrorKind::NotFound => Code::NoSuchKey,
            ErrorKind::AlreadyExists | ErrorKind::VersionMismatch => Code::PreconditionFailed,
            ErrorKind::NotEmpty => Code::BucketNotEmpty,
            ErrorKind::Unauthenticated => Code::InvalidAccessKeyId,
            ErrorKind::Denied => Code::AccessDenied,
            ErrorKind::Unsupported => Code::NotImplemented,
            ErrorKind::Busy => Code::SlowDown,
            ErrorKind::QuotaExceeded => {
                return custom(StatusCode::FORBIDDEN, "QuotaExceeded", message);
            }
            ErrorKind::NoSpace => {
                return custom(StatusCode::INSUFFICIENT_STORAGE, "InsufficientStorage", message);
            }
            ErrorKind::FunctionFailed => {
                return custom(StatusCode::BAD_REQUEST, "FunctionFailed", message);
            }
            // Clients repeat these.
            ErrorKind::Unavailable
            | ErrorKind::Changed
            | ErrorKind::Expired
            | ErrorKind::SessionLost
            | ErrorKind::NotLeader
            | ErrorKind::Disconnected
            | ErrorKind::TooFewDisks => Code::ServiceUnavailable,
            _ => Code::InternalError,
        };
        because(code, message)
    }
}
