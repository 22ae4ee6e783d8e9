use bytes::Bytes;

/// The CRC32C (Castagnoli) of `bytes`.
pub fn crc32c(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Bytes and their CRC32C. No constructor takes a checksum on trust.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checked {
    bytes: Bytes,
    crc: u32,
}

/// Bytes differ from those that their checksum was made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the checksum is {found:08x}, not {expected:08x}")]
pub struct ChecksumMismatch {
    expected: u32,
    found: u32,
}

impl Checked {
    /// Checksums bytes at their source.
    pub fn new(bytes: Bytes) -> Self {
        Self { crc: crc32c(&bytes), bytes }
    }

    /// Accepts bytes that have travelled only if they still match `expected`.
    pub fn verify(bytes: Bytes, expected: u32) -> Result<Self, ChecksumMismatch> {
        match Self::new(bytes) {
            checked if checked.crc == expected => Ok(checked),
            checked => Err(ChecksumMismatch { expected, found: checked.crc }),
        }
    }

    /// The bytes.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Their CRC32C.
    pub fn crc(&self) -> u32 {
        self.crc
    }

    /// Gives up the checksum.
    pub fn into_bytes(self) -> Bytes {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_castagnoli() {
        assert_eq!(crc32c(b"123456789"), 0xe306_9283);
    }

    #[test]
    fn a_flipped_bit_is_refused() {
        let crc = crc32c(b"a");
        assert!(Checked::verify(Bytes::from_static(b"a"), crc).is_ok());
        assert!(Checked::verify(Bytes::from_static(b"c"), crc).is_err());
    }
}
