//! Why a request did not succeed, natively or through S3.

use std::{fmt, io};

use berth_client::{Error, ErrorKind};

const MESSAGE_MAX_CHARS: usize = 240;

pub type Result<T = ()> = std::result::Result<T, Fault>;

#[derive(Debug)]
pub enum Fault {
    /// A quota, a permission or a function's limit forbids it.
    Refused(String),
    /// The server said that it is busy, cut the connection, or did not answer in time.
    Shed(String),
    /// Anything else. A load that meets this is not the load that was meant.
    Failed(String),
}

impl Fault {
    /// The fault that an HTTP status stands for, if any.
    pub fn check_status(status: u16, body: &[u8]) -> Result {
        if (200..300).contains(&status) {
            return Ok(());
        }
        let message = format!("{status} {}", String::from_utf8_lossy(body));
        Err(match status {
            429 | 503 => Self::Shed(message),
            507 => Self::Refused(message),
            403 if message.contains("QuotaExceeded") || message.contains("is not signed") => {
                Self::Refused(message)
            }
            _ => Self::Failed(message),
        })
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        use ErrorKind::{
            Busy, Denied, FunctionFailed, NoSpace, OutcomeUnknown, QuotaExceeded, Unavailable,
        };
        match error.kind() {
            Denied | FunctionFailed | NoSpace | QuotaExceeded => Self::Refused(error.to_string()),
            Busy | OutcomeUnknown | Unavailable => Self::Shed(error.to_string()),
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof};
        match error.kind() {
            BrokenPipe | ConnectionReset | TimedOut | UnexpectedEof => {
                Self::Shed(error.to_string())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Refused(message) | Self::Shed(message) | Self::Failed(message)) = self;
        write!(formatter, "{:.MESSAGE_MAX_CHARS$}", message.replace('\n', " "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_signature_is_a_failure_and_no_refusal() {
        let check = |status, code: &str| Fault::check_status(status, code.as_bytes());
        assert!(matches!(check(403, "SignatureDoesNotMatch"), Err(Fault::Failed(_))));
        assert!(matches!(check(403, "QuotaExceeded"), Err(Fault::Refused(_))));
        assert!(matches!(check(503, "SlowDown"), Err(Fault::Shed(_))));
        assert!(check(204, "").is_ok());
    }
}
