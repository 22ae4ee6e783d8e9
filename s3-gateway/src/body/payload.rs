//! How a request says that its body is signed and framed.

use crate::error::{Result, bad_argument, refuse};
use crate::http::request::Request;

pub const HEADER: &str = "x-amz-content-sha256";
pub const UNSIGNED: &str = "UNSIGNED-PAYLOAD";

pub enum Payload {
    Unsigned,
    /// The body has this SHA-256.
    Hashed([u8; 32]),
    UnsignedChunks,
    SignedChunks,
}

impl Payload {
    pub fn of(request: &Request) -> Result<Self> {
        let text = request.header(HEADER).unwrap_or(UNSIGNED);
        let payload = match text {
            UNSIGNED => Self::Unsigned,
            "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => Self::UnsignedChunks,
            "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => {
                Self::SignedChunks
            }
            _ if text.starts_with("STREAMING-AWS4-ECDSA-") => {
                refuse!(NotImplemented, "chunks that are signed by ECDSA are not implemented")
            }
            _ => {
                let mut hash = [0; 32];
                hex::decode_to_slice(text, &mut hash).map_err(|_| {
                    bad_argument(HEADER, text, "is no hash, and no known way to stream")
                })?;
                Self::Hashed(hash)
            }
        };
        if text.ends_with("-TRAILER") && request.header("x-amz-trailer").is_none() {
            refuse!(InvalidRequest, "a body with a trailer names it in x-amz-trailer");
        }
        Ok(payload)
    }
}
