//! S3's checksums and ETags: computing them, and their forms in headers and XML.

use aws_lc_rs::digest;
use berth_client::ObjectInfo;
use berth_client::s3::{Algorithm, Checksum, Digest};
use berth_protocol::secret::hex;
use crc_fast::CrcAlgorithm;
use s3s::dto::{ChecksumAlgorithm, ChecksumType};

use crate::error::{Result, refuse};
use crate::request::Request;

/// What an object gets if its writer names none.
pub const DEFAULT: Algorithm = Algorithm::Crc64Nvme;
pub const PREFIX: &str = "x-amz-checksum-";

pub enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha(digest::Context),
}

fn crc(algorithm: Algorithm) -> Option<CrcAlgorithm> {
    match algorithm {
        Algorithm::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
        Algorithm::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
        Algorithm::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
        _ => None,
    }
}

fn width(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::Crc32 | Algorithm::Crc32c => 4,
        Algorithm::Crc64Nvme => 8,
        Algorithm::Sha1 => 20,
        _ => 32,
    }
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        match (crc(algorithm), algorithm) {
            (Some(crc), _) => Self::Crc(crc_fast::Digest::new(crc).into(), width(algorithm)),
            (_, Algorithm::Sha1) => {
                Self::Sha(digest::Context::new(&digest::SHA1_FOR_LEGACY_USE_ONLY))
            }
            _ => Self::Sha(digest::Context::new(&digest::SHA256)),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc, _) => crc.update(bytes),
            Self::Sha(sha) => sha.update(bytes),
        }
    }

    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Crc(crc, width) => crc.finalize().to_be_bytes()[8 - width..].to_vec(),
            Self::Sha(sha) => sha.finish().as_ref().to_vec(),
        }
    }
}

/// Of a whole upload, from each part's checksum and size.
pub fn combine<'a>(
    algorithm: Algorithm,
    composite: bool,
    parts: impl Iterator<Item = (&'a [u8], u64)>,
) -> Checksum {
    let value = match crc(algorithm).filter(|_| !composite) {
        Some(crc) => {
            let number =
                |bytes: &[u8]| bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
            let join = |front, (back, size)| match size {
                0 => front,
                _ => crc_fast::checksum_combine(crc, front, number(back), size),
            };
            parts.fold(0, join).to_be_bytes()[8 - width(algorithm)..].to_vec()
        }
        None => {
            let mut hasher = Hasher::new(algorithm);
            parts.for_each(|(checksum, _)| hasher.update(checksum));
            hasher.finish()
        }
    };
    Checksum { algorithm, value: value.into(), composite }
}

pub fn base64(bytes: &[u8]) -> String {
    base64_simd::STANDARD.encode_to_string(bytes)
}

pub fn unbase64(text: &str) -> Option<Vec<u8>> {
    base64_simd::STANDARD.decode_to_vec(text).ok()
}

pub fn algorithm(name: &str) -> Result<Algorithm> {
    match name.parse() {
        Ok(algorithm) => Ok(algorithm),
        Err(error) => refuse!(InvalidRequest, "{error}"),
    }
}

pub fn parse_value(algorithm: Algorithm, text: &str) -> Result<Vec<u8>> {
    match unbase64(text).filter(|value| value.len() == width(algorithm)) {
        Some(value) => Ok(value),
        None => refuse!(
            InvalidRequest,
            "the value of {PREFIX}{algorithm} is not {} bytes in base64",
            width(algorithm)
        ),
    }
}

/// The checksum in a request's headers, as text.
pub fn in_headers(request: &Request) -> Result<Option<(Algorithm, &str)>> {
    let mut names = request.headers.iter().filter_map(|(name, _)| {
        let word = name.as_str().strip_prefix(PREFIX)?;
        (!["algorithm", "type", "mode"].contains(&word)).then_some((word, name))
    });
    match (names.next(), names.next()) {
        (None, _) => Ok(None),
        (Some((word, name)), None) => {
            Ok(Some((algorithm(word)?, request.header(name.as_str()).unwrap_or_default())))
        }
        _ => refuse!(InvalidRequest, "a request has one {PREFIX} header at most"),
    }
}

pub fn kind(composite: bool) -> ChecksumType {
    ChecksumType::from_static(if composite {
        ChecksumType::COMPOSITE
    } else {
        ChecksumType::FULL_OBJECT
    })
}

pub fn name(algorithm: Algorithm) -> ChecksumAlgorithm {
    algorithm.as_str().to_ascii_uppercase().into()
}

/// An object's checksum, and its text.
pub fn of_object(info: &ObjectInfo) -> Option<(&Checksum, String)> {
    let Digest { checksums, upload, .. } = info.digest.as_ref()?;
    let checksum = checksums.first()?;
    Some(match upload.filter(|_| checksum.composite) {
        Some((_, parts)) => (checksum, format!("{}-{parts}", base64(&checksum.value))),
        None => (checksum, base64(&checksum.value)),
    })
}

/// Without its quotes. Bytes that were not written whole through S3 have no known MD5: their ETag
/// names their version, and has the dash that tells tools so.
pub fn etag(info: &ObjectInfo) -> String {
    match &info.digest {
        Some(Digest { md5, upload: None, .. }) => hex(md5),
        Some(Digest { md5, upload: Some((_, parts)), .. }) => format!("{}-{parts}", hex(md5)),
        None => format!("{:016x}{:016x}-1", info.created_unix_ms, info.version),
    }
}

/// The field for `$algorithm` in any of s3s's types that have one for each.
macro_rules! field {
    ($holder:expr, $algorithm:expr) => {
        match $algorithm {
            berth_client::s3::Algorithm::Crc32 => &mut $holder.checksum_crc32,
            berth_client::s3::Algorithm::Crc32c => &mut $holder.checksum_crc32c,
            berth_client::s3::Algorithm::Crc64Nvme => &mut $holder.checksum_crc64nvme,
            berth_client::s3::Algorithm::Sha1 => &mut $holder.checksum_sha1,
            _ => &mut $holder.checksum_sha256,
        }
    };
}
pub(crate) use field;

#[cfg(test)]
mod tests {
    use super::*;

    fn sum(algorithm: Algorithm, bytes: &[u8]) -> Vec<u8> {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn crcs_give_their_check_values_whole_and_from_parts() {
        let checks = [
            (Algorithm::Crc32, "cbf43926"),
            (Algorithm::Crc32c, "e3069283"),
            (DEFAULT, "ae8b14860a799888"),
        ];
        for (algorithm, check) in checks {
            assert_eq!(hex(&sum(algorithm, b"123456789")), check);
            let parts = ["1234", "56789", ""]
                .map(|part| (sum(algorithm, part.as_bytes()), part.len() as u64));
            let whole = combine(algorithm, false, parts.iter().map(|(sum, len)| (&sum[..], *len)));
            assert_eq!(hex(&whole.value), check);
        }
    }
}
