//! A refusal is an S3 error on its way to the client. `http::error_body` writes it as XML.

mod cluster;

use berth_types::history::DeleteMarker;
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
    /// What there was too little of, if the request was shed.
    pub overload: Option<Overload>,
    /// The delete marker that the request met in place of an object. The answer's headers name it.
    pub marker: Option<Box<DeleteMarker>>,
}

/// Why a request is shed.
#[derive(Clone, Copy, Debug, PartialEq, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Overload {
    Memory,
    Cpu,
    /// Too many buckets' CORS rules are being looked up.
    Cors,
    Leader,
    /// The metadata servers can serve nobody.
    Outage,
}

impl From<Overload> for Refusal {
    fn from(overload: Overload) -> Self {
        let cause = match overload {
            Overload::Memory => "this tenant's requests hold its whole share of the gateway",
            Overload::Cpu => "too many of this tenant's large XML bodies are waiting",
            Overload::Cors => "too many lookups of CORS rules are waiting",
            Overload::Leader => "too many of this tenant's requests are waiting",
            Overload::Outage => "the cluster cannot serve just now",
        };
        let refusal =
            because(Code::SlowDown, format!("{cause}: send fewer at once, and try again"));
        Self { overload: Some(overload), ..refusal }
    }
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
    let error = S3Error::with_message(code, message.into());
    Refusal { error, details: Vec::new(), cause: None, overload: None, marker: None }
}

/// A refusal with a code that s3s does not know.
pub fn custom(status: StatusCode, code: &'static str, message: impl Into<String>) -> Refusal {
    let mut refusal = because(Code::Custom(code.into()), message);
    refusal.error.set_status_code(status);
    refusal
}

/// Refuses a header or a parameter. The message is its name and then `problem`.
pub fn bad_argument(name: &str, value: impl ToString, problem: &str) -> Refusal {
    because(Code::InvalidArgument, format!("{name} {problem}"))
        .with("ArgumentName", name)
        .with("ArgumentValue", value)
}

pub fn bad_trailer(message: &str) -> Refusal {
    custom(StatusCode::BAD_REQUEST, "MalformedTrailerError", message)
}

/// Refuses a condition that does not hold. `condition` is the header's name, in the letter case
/// that S3 gives it.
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

    /// Why it happened: the cluster's words if there are any, or else the message.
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
        // A flood that is shed must not flood the log. The metrics count it.
        if self.is_a_failure() && self.overload.is_none() {
            tracing::warn!(call, id, cause = self.cause(), "a request failed");
        } else {
            tracing::debug!(call, id, cause = self.cause(), "a request was refused");
        }
    }
}
