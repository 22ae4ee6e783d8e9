//! The forms that checksums and ETags have in headers and XML. `body::digest` computes them.

use berth_client::ObjectInfo;
use berth_client::s3::{Algorithm, Checksum, Digest};
use s3s::dto::{ChecksumAlgorithm, ChecksumType};
use s3s::xml::SerResult;

use crate::error::{Result, refuse};
use crate::http::answer::{Answer, AnswerExt};
use crate::http::request::Request;
use crate::http::xml::Writer;

/// What an object gets if its writer names none.
pub const DEFAULT: Algorithm = Algorithm::Crc64Nvme;
pub const PREFIX: &str = "x-amz-checksum-";

/// The length of a checksum in bytes.
pub fn width(algorithm: Algorithm) -> usize {
    match algorithm {
        Algorithm::Crc32 | Algorithm::Crc32c => 4,
        Algorithm::Crc64Nvme | Algorithm::XxHash64 | Algorithm::XxHash3 => 8,
        Algorithm::Md5 | Algorithm::XxHash128 => 16,
        Algorithm::Sha1 => 20,
        Algorithm::Sha512 => 64,
        _ => 32,
    }
}

pub fn base64(bytes: &[u8]) -> String {
    base64_simd::STANDARD.encode_to_string(bytes)
}

pub fn hexadecimal(bytes: impl AsRef<[u8]>) -> String {
    hex_simd::encode_to_string(bytes, hex_simd::AsciiCase::Lower)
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

/// An object's ETag, without its quotes. Bytes that were not written whole through S3 have no known
/// MD5. Their ETag names their version instead, and has the dash by which tools know it is no MD5.
pub fn etag(info: &ObjectInfo) -> String {
    match &info.digest {
        Some(Digest { md5, upload: None, .. }) => hexadecimal(md5),
        Some(Digest { md5, upload: Some((_, parts)), .. }) => {
            format!("{}-{parts}", hexadecimal(md5))
        }
        None => format!("{:016x}{:016x}-1", info.created_unix_ms, info.version),
    }
}

/// Adds the headers of a checksum, if there is one. It comes with its text.
pub fn add_headers(answer: Answer, checksum: Option<(&Checksum, String)>) -> Answer {
    let Some((checksum, text)) = checksum else { return answer };
    answer
        .with(&format!("{PREFIX}{}", checksum.algorithm), text)
        .with("x-amz-checksum-type", kind(checksum.composite).as_str())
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
