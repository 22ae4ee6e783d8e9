//! A request's body, which ends well only if it has the length, hashes and signatures that it claims.

use std::time::Duration;

use berth_client::s3::{Algorithm, Checksum, Digest};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use md5::{Digest as _, Md5};
use s3s::S3ErrorCode as Code;

use crate::body::chunks::{Chain, Decoder};
use crate::error::{Result, bad_argument, bad_trailer, because, custom, refuse};
use crate::headers::checksum::{self, Hasher, PREFIX, base64};
use crate::http::request::Request;

const SILENCE_MAX: Duration = Duration::from_secs(30);

/// Computes what is stored about some bytes.
pub struct Sums {
    md5: Md5,
    hashers: Vec<(Algorithm, Hasher)>,
}

impl Sums {
    pub fn new(algorithms: impl IntoIterator<Item = Algorithm>) -> Self {
        let mut algorithms: Vec<_> = algorithms.into_iter().collect();
        algorithms.dedup();
        Self {
            md5: Md5::new(),
            hashers: algorithms.into_iter().map(|one| (one, Hasher::new(one))).collect(),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        self.hashers.iter_mut().for_each(|(_, hasher)| hasher.update(bytes));
    }

    pub fn finish(self) -> Digest {
        let finish = |(algorithm, hasher): (_, Hasher)| Checksum {
            algorithm,
            value: hasher.finish().into(),
            composite: false,
        };
        Digest {
            md5: self.md5.finalize().into(),
            checksums: self.hashers.into_iter().map(finish).collect(),
            upload: None,
        }
    }
}

pub struct Body<'a> {
    raw: &'a mut Incoming,
    unread: Bytes,
    decoder: Option<Decoder>,
    /// Without any framing.
    pub len: Option<u64>,
    seen: u64,
    sha256: Option<(Hasher, Vec<u8>)>,
    md5: Option<Vec<u8>>,
    /// With no value if that comes in a trailer.
    pub checksum: Option<(Algorithm, Option<Vec<u8>>)>,
}

impl<'a> Body<'a> {
    pub fn new(request: &Request, secret: &str, raw: &'a mut Incoming) -> Result<Self> {
        let chain = || {
            let scope = request
                .authorization_field("Credential")
                .and_then(|text| text.split_once('/'))
                .unwrap_or_default()
                .1;
            let (time, signature) =
                (request.header("x-amz-date"), request.authorization_field("Signature"));
            Chain::new(secret, time.unwrap_or_default(), scope, signature.unwrap_or_default())
        };
        let (decoder, sha256) = match request.header("x-amz-content-sha256") {
            None | Some("UNSIGNED-PAYLOAD") => (None, None),
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => (Some(Decoder::new(None)), None),
            Some(
                "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            ) => (Some(Decoder::new(Some(chain()))), None),
            Some(text) if let Some(hash) = hex::decode(text).ok() => {
                (None, Some((Hasher::new(Algorithm::Sha256), hash)))
            }
            Some(text) => {
                return Err(bad_argument(
                    "x-amz-content-sha256",
                    text,
                    "is no hash, and no known way to stream",
                ));
            }
        };
        let decoded_len = request.header_number("x-amz-decoded-content-length")?;
        let framed =
            request.header("content-encoding").is_some_and(|text| text.contains("aws-chunked"));
        if decoder.is_none()
            && framed
            && decoded_len.is_some()
            && decoded_len != raw.size_hint().exact()
        {
            refuse!(
                InvalidRequest,
                "an aws-chunked body needs x-amz-content-sha256: STREAMING-..."
            );
        }
        let md5 = match request.header("content-md5").map(|text| (text, checksum::unbase64(text))) {
            None => None,
            Some((_, Some(md5))) if md5.len() == 16 => Some(md5),
            Some((text, _)) => {
                let refusal = because(Code::InvalidDigest, "Content-MD5 is not 16 bytes in base64");
                return Err(refusal.with("Content-MD5", text));
            }
        };
        let len = if decoder.is_some() { decoded_len } else { raw.size_hint().exact() };
        Ok(Self { raw, unread: Bytes::new(), decoder, len, seen: 0, sha256, md5, checksum: None })
    }

    /// Holds it to the request's `x-amz-checksum-` header or trailer too.
    pub fn with_checksum(mut self, request: &Request) -> Result<Self> {
        self.checksum =
            match (checksum::in_headers(request)?, request.filled_header("x-amz-trailer")) {
                (None, None) => None,
                (Some((algorithm, text)), None) => {
                    Some((algorithm, Some(checksum::parse_value(algorithm, text)?)))
                }
                (None, Some(name)) if self.decoder.is_some() => Some((
                    checksum::algorithm(name.to_ascii_lowercase().trim_start_matches(PREFIX))?,
                    None,
                )),
                _ => refuse!(
                    InvalidRequest,
                    "x-amz-trailer needs an aws-chunked body, and no {PREFIX} header"
                ),
            };
        let named = request
            .filled_header("x-amz-sdk-checksum-algorithm")
            .map(checksum::algorithm)
            .transpose()?;
        if named.zip(self.algorithm()).is_some_and(|(named, sent)| named != sent) {
            refuse!(
                InvalidRequest,
                "x-amz-sdk-checksum-algorithm names another checksum than was sent"
            );
        }
        Ok(self)
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        self.checksum.as_ref().map(|(algorithm, _)| *algorithm)
    }

    /// The next bytes, which are never empty. None of them count until [`verify`](Self::verify) has passed.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let data = match &mut self.decoder {
                Some(decoder) => decoder.take(&mut self.unread)?,
                None => Some(std::mem::take(&mut self.unread)).filter(|data| !data.is_empty()),
            };
            if let Some(data) = data {
                self.seen += data.len() as u64;
                if self.len.is_some_and(|len| self.seen > len) {
                    refuse!(IncompleteBody, "the body is longer than x-amz-decoded-content-length");
                }
                self.sha256.iter_mut().for_each(|(hasher, _)| hasher.update(&data));
                return Ok(Some(data));
            }
            self.unread = match tokio::time::timeout(SILENCE_MAX, self.raw.frame()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
                Ok(Some(Err(_))) => refuse!(IncompleteBody, "the body was cut off"),
                Err(_) => refuse!(
                    RequestTimeout,
                    "no more of the body came for {} s",
                    SILENCE_MAX.as_secs()
                ),
            };
        }
    }

    /// At its end, with the digest of all that it gave.
    pub fn verify(self, digest: &Digest) -> Result<()> {
        let trailers = self.decoder.map(Decoder::finish).transpose()?.unwrap_or_default();
        if let Some(len) = self.len.filter(|len| *len != self.seen) {
            refuse!(
                IncompleteBody { NumberBytesExpected: len, NumberBytesProvided: self.seen },
                "the body is shorter than its stated length"
            );
        }
        let hashes = self.sha256.map(|(hasher, claimed)| (hasher.finish(), claimed));
        if let Some((found, claimed)) = hashes.filter(|(found, claimed)| found != claimed) {
            let message = "the body does not match x-amz-content-sha256";
            return Err(custom(StatusCode::BAD_REQUEST, "XAmzContentSHA256Mismatch", message)
                .with("ClientComputedContentSHA256", hex::encode(claimed))
                .with("S3ComputedContentSHA256", hex::encode(found)));
        }
        if let Some(md5) = self.md5.filter(|md5| *md5 != digest.md5) {
            refuse!(
                BadDigest { ExpectedDigest: base64(&md5), CalculatedDigest: base64(&digest.md5) },
                "the body does not match Content-MD5"
            );
        }
        let (algorithm, claimed) = match (self.checksum, &trailers[..]) {
            (None, []) => return Ok(()),
            (Some((algorithm, Some(value))), []) => (algorithm, value),
            (Some((algorithm, None)), [(name, text)])
                if name.strip_prefix(PREFIX) == Some(algorithm.as_str()) =>
            {
                (algorithm, checksum::parse_value(algorithm, text)?)
            }
            _ => return Err(bad_trailer("the trailers are not those that x-amz-trailer names")),
        };
        match digest
            .checksums
            .iter()
            .any(|found| found.algorithm == algorithm && **found.value == *claimed)
        {
            true => Ok(()),
            false => refuse!(BadDigest, "the body does not match its {algorithm} checksum"),
        }
    }

    /// All of a small body.
    pub async fn whole(mut self, max_bytes: u64) -> Result<Vec<u8>> {
        let (mut all, mut sums) = (Vec::new(), Sums::new(self.algorithm()));
        while self.len.unwrap_or(self.seen) <= max_bytes {
            let Some(bytes) = self.next().await? else {
                sums.update(&all);
                return self.verify(&sums.finish()).map(|()| all);
            };
            all.extend_from_slice(&bytes);
        }
        refuse!(
            MaxMessageLengthExceeded { MaxMessageLengthBytes: max_bytes },
            "this call's body has at most {max_bytes} bytes"
        )
    }
}
