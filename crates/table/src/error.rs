//! Why a table's records or query were refused.

/// The result of a call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The caller's types, records or query cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// A block differs from its checksum.
    #[error("block {0} of the row group fails its checksum")]
    Checksum(u32),
    /// Bytes that passed their checksums are not what this crate writes.
    #[error("the {0} is malformed, or from a newer version of Berth")]
    Malformed(&'static str),
}

/// Returns an [`Error::Invalid`] with this message.
macro_rules! refuse {
    ($($message:tt)+) => {
        return Err($crate::Error::Invalid(format!($($message)+)))
    };
}

pub(crate) use refuse;

/// Fails with [`Error::Malformed`] unless `holds`.
pub(crate) fn well_formed(holds: bool, what: &'static str) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::Malformed(what)) }
}

impl From<arrow_schema::ArrowError> for Error {
    fn from(error: arrow_schema::ArrowError) -> Self {
        Self::Invalid(error.to_string())
    }
}

pub(crate) fn encode(value: &impl minicbor::Encode<()>) -> Vec<u8> {
    // Writing to a vector cannot fail.
    minicbor::to_vec(value).unwrap_or_default()
}

pub(crate) fn decode<'a, T: minicbor::Decode<'a, ()>>(
    bytes: &'a [u8],
    what: &'static str,
) -> Result<T> {
    minicbor::decode(bytes).map_err(|_| Error::Malformed(what))
}
