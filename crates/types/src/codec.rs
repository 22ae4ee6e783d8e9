//! Messages and records as CBOR with numbered fields: a reader skips those it does not know.

use crate::{ErrorKind, Result};

/// A value that can be sent or stored.
pub trait Encodable: minicbor::Encode<()> {}
impl<T: minicbor::Encode<()> + ?Sized> Encodable for T {}

/// A value that can be received or loaded.
pub trait Decodable: for<'b> minicbor::Decode<'b, ()> {}
impl<T: for<'b> minicbor::Decode<'b, ()>> Decodable for T {}

/// Encodes `value`.
pub fn encode<T: Encodable + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(192);
    minicbor::encode(value, &mut bytes).expect("writing to a Vec cannot fail");
    bytes
}

/// Decodes a value. A variant from a newer version is `Unsupported`; junk is `Invalid`.
pub fn decode<T: Decodable>(bytes: &[u8]) -> Result<T> {
    minicbor::decode(bytes).map_err(|error| {
        if error.is_unknown_variant() {
            ErrorKind::Unsupported.because(format!("this needs a newer version of Berth: {error}"))
        } else {
            ErrorKind::Invalid.because(format!("malformed message: {error}"))
        }
    })
}

#[cfg(test)]
mod tests {
    use minicbor::{Decode, Encode};

    use super::*;

    #[derive(Debug, PartialEq, Encode, Decode)]
    struct Old(#[n(0)] u8);

    #[derive(Debug, PartialEq, Encode, Decode)]
    struct New(#[n(0)] u8, #[n(1)] Option<String>);

    #[test]
    fn an_added_field_reads_in_both_directions() {
        assert_eq!(decode(&encode(&New(1, Some("x".into())))), Ok(Old(1)));
        assert_eq!(decode(&encode(&Old(1))), Ok(New(1, None)));
    }
}
