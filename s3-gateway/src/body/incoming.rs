//! A request's body, which ends well only if it has the length, hashes and signatures that it
//! claims.

use std::time::Duration;

use berth_client::s3::{Algorithm, Digest, Pairs};
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::StatusCode;
use hyper::body::{Body as _, Incoming};
use s3s::S3ErrorCode as Code;

use super::chunks::{Decoder, RunningSignature};
use super::digest::{Digester, Hasher};
use super::payload::Payload;
use crate::error::{Result, bad_trailer, because, custom, refuse};
use crate::form::file::File;
use crate::headers::checksum::{self, PREFIX, base64};
use crate::http::request::Request;

pub const SILENCE_MAX: Duration = Duration::from_secs(30);
/// A body yields after so many chunks of one read, as tiny signed chunks are costly.
const CHUNKS_PER_POLL: u32 = 64;

pub struct Body<'a> {
    raw: &'a mut Incoming,
    /// What has come from the network and is not yet decoded.
    unread: Bytes,
    framing: Framing,
    /// The length that the request states, not counting any framing. For a form it is the most that
    /// the file can have.
    pub len: Option<u64>,
    seen: u64,
    /// The chunks that have been decoded since the last read from the network.
    chunks: u32,
    signed_hash: Option<SignedHash>,
    md5: Option<Vec<u8>>,
    checksum: Option<ClaimedChecksum>,
}

/// What surrounds the bytes that a body carries.
enum Framing {
    None,
    Chunks(Box<Decoder>),
    Form(Box<File>),
}

/// The SHA-256 that a request's signature covers, and that of the bytes so far.
struct SignedHash {
    claimed: [u8; 32],
    hasher: Hasher,
}

/// Where a request gives its `x-amz-checksum-` value.
enum ClaimedChecksum {
    InHeader(Algorithm, Vec<u8>),
    InTrailer(Algorithm),
}

impl<'a> Body<'a> {
    /// `secret` is that of the request's key, with which each chunk may be signed.
    pub fn new(request: &Request, secret: &str, raw: &'a mut Incoming) -> Result<Self> {
        let mut decoder = None;
        let mut signed_hash = None;
        match Payload::of(request)? {
            Payload::Unsigned => {}
            Payload::UnsignedChunks => decoder = Some(Decoder::new(None)),
            Payload::SignedChunks => {
                decoder = Some(Decoder::new(Some(RunningSignature::new(request, secret))));
            }
            Payload::Hashed(claimed) => signed_hash = Some(SignedHash::new(claimed)),
        }
        let raw_len = raw.size_hint().exact();
        let decoded_len = request.header_number("x-amz-decoded-content-length")?;
        let is_framed =
            request.header("content-encoding").is_some_and(|text| text.contains("aws-chunked"));
        if decoder.is_none() && is_framed && decoded_len.is_some() && decoded_len != raw_len {
            refuse!(
                InvalidRequest,
                "an aws-chunked body needs x-amz-content-sha256: STREAMING-..."
            );
        }
        let body = match decoder {
            Some(decoder) => {
                Self::framed(request, raw, Framing::Chunks(decoder.into()), decoded_len)?
            }
            None => Self::framed(request, raw, Framing::None, raw_len)?,
        };
        Ok(Self { signed_hash, ..body })
    }

    /// The file of a form. `unread` has come from `raw` already.
    pub fn of_form(
        request: &Request,
        file: File,
        unread: Bytes,
        raw: &'a mut Incoming,
    ) -> Result<Self> {
        let rest_bytes = raw.size_hint().exact().map(|len| len.saturating_add(unread.len() as u64));
        let len = file.most_bytes(rest_bytes)?;
        let signed_hash = match Payload::of(request)? {
            Payload::Unsigned => None,
            Payload::Hashed(claimed) => Some(SignedHash::new(claimed)),
            Payload::UnsignedChunks | Payload::SignedChunks => {
                refuse!(NotImplemented, "an aws-chunked file in a form is not implemented")
            }
        };
        let body = Self::framed(request, raw, Framing::Form(file.into()), Some(len))?;
        Ok(Self { unread, signed_hash, ..body })
    }

    fn framed(
        request: &Request,
        raw: &'a mut Incoming,
        framing: Framing,
        len: Option<u64>,
    ) -> Result<Self> {
        Ok(Self {
            raw,
            unread: Bytes::new(),
            framing,
            len,
            seen: 0,
            chunks: 0,
            signed_hash: None,
            md5: request.header("content-md5").map(parse_md5).transpose()?,
            checksum: None,
        })
    }

    /// Holds the body to the request's `x-amz-checksum-` header or trailer too.
    pub fn with_checksum(mut self, request: &Request) -> Result<Self> {
        let trailer = request.filled_header("x-amz-trailer");
        self.checksum = match (checksum::in_headers(request)?, trailer) {
            (None, None) => None,
            (Some((algorithm, text)), None) => {
                Some(ClaimedChecksum::InHeader(algorithm, checksum::parse_value(algorithm, text)?))
            }
            (None, Some(name)) if matches!(self.framing, Framing::Chunks(_)) => {
                let name = name.to_ascii_lowercase();
                let algorithm = checksum::algorithm(name.trim_start_matches(PREFIX))?;
                Some(ClaimedChecksum::InTrailer(algorithm))
            }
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

    /// The algorithm of the checksum that the body comes with, if any.
    pub fn algorithm(&self) -> Option<Algorithm> {
        let (ClaimedChecksum::InHeader(algorithm, _) | ClaimedChecksum::InTrailer(algorithm)) =
            self.checksum.as_ref()?;
        Some(*algorithm)
    }

    /// Whether the body may end before its `len`.
    pub fn may_be_shorter(&self) -> bool {
        matches!(self.framing, Framing::Form(_))
    }

    /// The next bytes, which are never empty. They may not be committed until
    /// [`verify`](Self::verify) has passed.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        loop {
            let data = match &mut self.framing {
                Framing::Chunks(decoder) => decoder.take(&mut self.unread)?,
                Framing::Form(file) => file.take(&mut self.unread)?,
                Framing::None => {
                    Some(std::mem::take(&mut self.unread)).filter(|data| !data.is_empty())
                }
            };
            if let Some(data) = data {
                self.seen += data.len() as u64;
                if self.len.is_some_and(|len| self.seen > len) {
                    refuse!(IncompleteBody, "the body is longer than x-amz-decoded-content-length");
                }
                if let Some(hash) = &mut self.signed_hash {
                    hash.hasher.update(&data);
                }
                self.chunks += 1;
                if self.chunks.is_multiple_of(CHUNKS_PER_POLL) {
                    tokio::task::yield_now().await;
                }
                return Ok(Some(data));
            }
            self.chunks = 0;
            let Some(frame) = next_frame(self.raw).await? else { return Ok(None) };
            self.unread = frame;
        }
    }

    /// Checks all that the request claims of its body, once that has ended. `digest` is that of the
    /// bytes which [`next`](Self::next) gave.
    pub fn verify(self, digest: &Digest) -> Result<()> {
        let exact_len = self.len.filter(|_| !self.may_be_shorter());
        let trailers = match self.framing {
            Framing::None => Pairs::new(),
            Framing::Chunks(decoder) => decoder.finish()?,
            Framing::Form(file) => file.finish().map(|()| Pairs::new())?,
        };
        if let Some(len) = exact_len.filter(|len| *len != self.seen) {
            refuse!(
                IncompleteBody { NumberBytesExpected: len, NumberBytesProvided: self.seen },
                "the body is shorter than its stated length"
            );
        }
        if let Some(hash) = self.signed_hash {
            hash.verify()?;
        }
        if let Some(md5) = self.md5.filter(|md5| *md5 != digest.md5) {
            refuse!(
                BadDigest { ExpectedDigest: base64(&md5), CalculatedDigest: base64(&digest.md5) },
                "the body does not match Content-MD5"
            );
        }
        verify_checksum(self.checksum, &trailers, digest)
    }

    /// Reads and verifies all of a small body.
    pub async fn whole(mut self, max_bytes: u64) -> Result<Bytes> {
        let mut all = Vec::with_capacity(self.len.unwrap_or(0).min(max_bytes) as usize);
        let mut digester = Digester::new(self.algorithm());
        while self.len.unwrap_or(self.seen) <= max_bytes {
            let Some(bytes) = self.next().await? else {
                self.verify(&digester.finish())?;
                return Ok(all.into());
            };
            digester.update(&bytes);
            all.extend_from_slice(&bytes);
        }
        refuse!(
            MaxMessageLengthExceeded { MaxMessageLengthBytes: max_bytes },
            "this call's body has at most {max_bytes} bytes"
        )
    }
}

/// The next bytes from the network, unless the body has ended.
pub async fn next_frame(raw: &mut Incoming) -> Result<Option<Bytes>> {
    match tokio::time::timeout(SILENCE_MAX, raw.frame()).await {
        Ok(None) => Ok(None),
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(_))) => refuse!(IncompleteBody, "the body was cut off"),
        Err(_) => {
            refuse!(RequestTimeout, "no more of the body came for {} s", SILENCE_MAX.as_secs())
        }
    }
}

impl SignedHash {
    fn new(claimed: [u8; 32]) -> Self {
        Self { claimed, hasher: Hasher::new(Algorithm::Sha256) }
    }

    fn verify(self) -> Result<()> {
        let found = self.hasher.finish();
        if found == self.claimed {
            return Ok(());
        }
        let message = "the body does not match x-amz-content-sha256";
        Err(custom(StatusCode::BAD_REQUEST, "XAmzContentSHA256Mismatch", message)
            .with("ClientComputedContentSHA256", hex::encode(self.claimed))
            .with("S3ComputedContentSHA256", hex::encode(found)))
    }
}

fn parse_md5(text: &str) -> Result<Vec<u8>> {
    checksum::unbase64(text).filter(|md5| md5.len() == 16).ok_or_else(|| {
        because(Code::InvalidDigest, "Content-MD5 is not 16 bytes in base64")
            .with("Content-MD5", text)
    })
}

fn verify_checksum(
    claimed: Option<ClaimedChecksum>,
    trailers: &Pairs,
    digest: &Digest,
) -> Result<()> {
    let (algorithm, value) = match (claimed, &trailers[..]) {
        (None, []) => return Ok(()),
        (Some(ClaimedChecksum::InHeader(algorithm, value)), []) => (algorithm, value),
        (Some(ClaimedChecksum::InTrailer(algorithm)), [(name, text)])
            if name.strip_prefix(PREFIX) == Some(algorithm.as_str()) =>
        {
            (algorithm, checksum::parse_value(algorithm, text)?)
        }
        _ => return Err(bad_trailer("the trailers are not those that x-amz-trailer names")),
    };
    if !digest.checksums.iter().any(|own| own.algorithm == algorithm && **own.value == *value) {
        refuse!(BadDigest, "the body does not match its {algorithm} checksum");
    }
    Ok(())
}
