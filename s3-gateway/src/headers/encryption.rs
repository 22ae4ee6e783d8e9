//! The header that asks for SSE-S3, and says that an object has it.

use crate::error::{Result, bad_argument, refuse};
use crate::http::request::Request;

const HEADER: &str = "x-amz-server-side-encryption";
pub const AES256: &str = "AES256";

pub fn is_asked_for(request: &Request) -> Result<bool> {
    match request.filled_header(HEADER) {
        None => Ok(false),
        // Some tools send the value of a switch that is off.
        Some(off) if off.eq_ignore_ascii_case("false") => Ok(false),
        Some(AES256) => Ok(true),
        Some(other) if other.starts_with("aws:") => {
            refuse!(NotImplemented { Header: HEADER }, "{other} is not implemented: use {AES256}")
        }
        Some(other) => Err(bad_argument(HEADER, other, &format!("is {AES256}"))),
    }
}

/// The header for an object or an upload, given what the cluster says of that.
pub fn header(encrypted: Option<bool>) -> Option<(&'static str, String)> {
    (encrypted == Some(true)).then(|| (HEADER, AES256.into()))
}
