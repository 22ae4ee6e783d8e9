//! Why a form is refused.

use crate::FIELDS_MAX_BYTES;

pub type Result<T> = std::result::Result<T, Error>;

/// A fault in a form or in its policy. Each kind has an error code of its own in S3.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Error {
    /// The body is not `multipart/form-data`.
    #[error("the form is malformed: {0}")]
    Malformed(&'static str),
    /// It has too much beside its file.
    #[error("a form has at most {FIELDS_MAX_BYTES} bytes beside its file")]
    TooLong,
    /// It has no file, or several.
    #[error("a form has exactly one field that is named file")]
    NotOneFile,
    /// A field cannot be used.
    #[error("the field {name} {problem}")]
    BadField {
        /// The field's name.
        name: String,
        /// The rest of the sentence.
        problem: &'static str,
    },
    /// The policy cannot be read.
    #[error("the policy is invalid: {0}")]
    BadPolicy(String),
    /// The policy does not allow the form. Clients recognise this by the start of S3's message.
    #[error("Invalid according to Policy: {0}")]
    Denied(String),
}

impl Error {
    pub(crate) fn bad_field(name: &str, problem: &'static str) -> Self {
        Self::BadField { name: name.to_owned(), problem }
    }
}
