//! S3's checksums and ETags: computing them, and their forms in headers and XML.

use std::hash::Hasher as _;

use aws_lc_rs::digest;
use berth_client::ObjectInfo;
use berth_client::s3::{Algorithm, Checksum, Digest};
use crc_fast::CrcAlgorithm;
use md5::{Digest as _, Md5};
use s3s::dto::{ChecksumAlgorithm, ChecksumType};
use s3s::xml::SerResult;
use twox_hash::{XxHash3_64, XxHash3_128, XxHash64};

use crate::error::{Result, refuse};
use crate::http::request::Request;
use crate::http::xml::Writer;

/// What an object gets if its writer names none.
pub const DEFAULT: Algorithm = Algorithm::Crc64Nvme;
pub const PREFIX: &str = "x-amz-checksum-";

pub enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha(digest::Context),
    Md5(Md5),
    XxHash64(XxHash64),
    XxHash3(Box<XxHash3_64>),
    XxHash128(Box<XxHash3_128>),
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
        Algorithm::Crc64Nvme | Algorithm::XxHash64 | Algorithm::XxHash3 => 8,
        Algorithm::Md5 | Algorithm::XxHash128 => 16,
        Algorithm::Sha1 => 20,
        Algorithm::Sha512 => 64,
        _ => 32,
    }
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let sha = |algorithm| Self::Sha(digest::Context::new(algorithm));
        match (crc(algorithm), algorithm) {
            (Some(crc), _) => Self::Crc(crc_fast::Digest::new(crc).into(), width(algorithm)),
            (_, Algorithm::Md5) => Self::Md5(Md5::new()),
            (_, Algorithm::XxHash64) => Self::XxHash64(XxHash64::with_seed(0)),
            (_, Algorithm::XxHash3) => Self::XxHash3(XxHash3_64::new().into()),
            (_, Algorithm::XxHash128) => Self::XxHash128(XxHash3_128::new().into()),
            (_, Algorithm::Sha1) => sha(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            (_, Algorithm::Sha512) => sha(&digest::SHA512),
            _ => sha(&digest::SHA256),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(crc, _) => crc.update(bytes),
            Self::Sha(sha) => sha.update(bytes),
            Self::Md5(md5) => md5.update(bytes),
            Self::XxHash64(hash) => hash.write(bytes),
            Self::XxHash3(hash) => hash.write(bytes),
            Self::XxHash128(hash) => hash.write(bytes),
        }
    }

    pub fn finish(self) -> Vec<u8> {
        match self {
            Self::Crc(crc, width) => crc.finalize().to_be_bytes()[8 - width..].to_vec(),
            Self::Sha(sha) => sha.finish().as_ref().to_vec(),
            Self::Md5(md5) => md5.finalize().to_vec(),
            Self::XxHash64(hash) => hash.finish().to_be_bytes().to_vec(),
            Self::XxHash3(hash) => hash.finish().to_be_bytes().to_vec(),
            Self::XxHash128(hash) => hash.finish_128().to_be_bytes().to_vec(),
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
        Err(_) => {
            let known: Vec<_> =
                Algorithm::ALL.iter().map(|known| known.as_str().to_ascii_uppercase()).collect();
            refuse!(
                InvalidRequest,
                "{name} is no checksum algorithm: use one of {}",
                known.join(", ")
            )
        }
    }
}

/// The algorithm that a request wants its object to have.
pub fn asked_for(request: &Request) -> Result<Option<Algorithm>> {
    request.filled_header("x-amz-checksum-algorithm").map(algorithm).transpose()
}

/// Whether a request's `x-amz-checksum-type` is composite, if it has one.
pub fn is_composite(request: &Request) -> Result<Option<bool>> {
    match request.filled_header("x-amz-checksum-type").map(str::to_ascii_uppercase).as_deref() {
        None => Ok(None),
        Some(ChecksumType::COMPOSITE) => Ok(Some(true)),
        Some(ChecksumType::FULL_OBJECT) => Ok(Some(false)),
        Some(_) => refuse!(InvalidRequest, "x-amz-checksum-type is COMPOSITE or FULL_OBJECT"),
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
        Some(Digest { md5, upload: None, .. }) => hex::encode(md5),
        Some(Digest { md5, upload: Some((_, parts)), .. }) => {
            format!("{}-{parts}", hex::encode(md5))
        }
        None => format!("{:016x}{:016x}-1", info.created_unix_ms, info.version),
    }
}

/// Writes the element of a part's checksum.
pub fn write_part(xml: &mut Writer, checksum: &Checksum) -> SerResult {
    xml.content(&element(checksum.algorithm), &base64(&checksum.value))
}

/// Writes the elements of an object's checksum, if it has one.
pub fn write_whole(xml: &mut Writer, checksum: Option<(&Checksum, String)>) -> SerResult {
    let Some((checksum, text)) = checksum else { return Ok(()) };
    xml.content(&element(checksum.algorithm), &text)?;
    xml.content("ChecksumType", &kind(checksum.composite))
}

fn element(algorithm: Algorithm) -> String {
    format!("Checksum{}", name(algorithm).as_str())
}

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
            assert_eq!(hex::encode(sum(algorithm, b"123456789")), check);
            let parts = ["1234", "56789", ""]
                .map(|part| (sum(algorithm, part.as_bytes()), part.len() as u64));
            let whole = combine(algorithm, false, parts.iter().map(|(sum, len)| (&sum[..], *len)));
            assert_eq!(hex::encode(&*whole.value), check);
        }
    }
}
