//! Takes the `aws-chunked` framing off a body, and checks its signatures.
//!
//! A chunk's bytes are passed on as they come, before its signature is known to hold, so a chunk
//! of any size takes no memory. Nothing is committed until the whole body has passed.

use aws_lc_rs::digest;
use berth_client::s3::Pairs;
use bytes::Bytes;

use crate::auth::refusal::{self, SignedText};
use crate::auth::sigv4::signing_key::SigningKey;
use crate::error::{Result, bad_trailer, refuse};
use crate::http::request::Request;

const LINE_MAX_BYTES: usize = 1024;
const TRAILERS_MAX: usize = 8;
/// The SHA-256 of no bytes, which has a line in the text that each chunk signs.
const EMPTY_SHA256: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// Checks the signatures of a body's chunks. Each signs its chunk and the signature before it, and
/// the first signs the request's own.
pub struct RunningSignature {
    key: SigningKey,
    /// The request's time and scope, a line each.
    time_and_scope: String,
    previous: String,
    /// The signature that the present chunk came with.
    claimed: String,
    /// The hash of the present chunk so far.
    content: digest::Context,
}

/// What a signature in the body is for.
enum Signed {
    Chunk,
    Trailers,
}

fn sha256() -> digest::Context {
    digest::Context::new(&digest::SHA256)
}

impl RunningSignature {
    pub fn new(request: &Request, secret: &str) -> Self {
        let credential = request.authorization_field("Credential").unwrap_or_default();
        let (_, scope) = credential.split_once('/').unwrap_or_default();
        let time = request.header("x-amz-date").unwrap_or_default();
        Self {
            key: SigningKey::derive(secret, scope),
            time_and_scope: format!("{time}\n{scope}"),
            previous: request.authorization_field("Signature").unwrap_or_default().to_owned(),
            claimed: String::new(),
            content: sha256(),
        }
    }

    fn verify(&mut self, signed: Signed) -> Result<()> {
        let content = hex::encode(std::mem::replace(&mut self.content, sha256()).finish());
        let Self { time_and_scope, previous, .. } = &self;
        let text = match signed {
            Signed::Chunk => format!(
                "AWS4-HMAC-SHA256-PAYLOAD\n{time_and_scope}\n{previous}\n{EMPTY_SHA256}\n{content}"
            ),
            Signed::Trailers => {
                format!("AWS4-HMAC-SHA256-TRAILER\n{time_and_scope}\n{previous}\n{content}")
            }
        };
        if !self.key.has_signed(&text, &self.claimed) {
            let message = "the signature of a chunk or trailer does not match";
            return Err(refusal::mismatch(message, &self.claimed, SignedText::StringToSign(text)));
        }
        self.previous = std::mem::take(&mut self.claimed);
        Ok(())
    }
}

/// Where in the body the decoder is.
#[derive(PartialEq)]
enum At {
    Size,
    /// This many bytes of the chunk are still to come.
    Data(u64),
    EndOfData,
    Trailers,
}

pub struct Decoder {
    signature: Option<RunningSignature>,
    at: At,
    line: Vec<u8>,
    /// Blank lines among the trailers, of which clients send none to three.
    blanks: usize,
    trailers: Pairs,
}

impl Decoder {
    pub fn new(signature: Option<RunningSignature>) -> Self {
        Self { signature, at: At::Size, line: Vec::new(), blanks: 0, trailers: Vec::new() }
    }

    /// Gives the next data in `input`, and removes it and the framing before it. If there is no
    /// data, all of `input` is used up.
    pub fn take(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while !input.is_empty() {
            if let At::Data(left) = self.at {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                let left = left - data.len() as u64;
                self.at = if left == 0 { At::EndOfData } else { At::Data(left) };
                self.signature.iter_mut().for_each(|signature| signature.content.update(&data));
                return Ok(Some(data));
            }
            let end = input.iter().take(LINE_MAX_BYTES).position(|byte| *byte == b'\n');
            self.line
                .extend(input.split_to(end.map_or(input.len().min(LINE_MAX_BYTES), |at| at + 1)));
            if self.line.len() >= LINE_MAX_BYTES {
                refuse!(IncompleteBody, "the body is not aws-chunked: a line is too long");
            }
            if end.is_some() {
                self.end_line()?;
            }
        }
        Ok(None)
    }

    fn end_line(&mut self) -> Result<()> {
        let line = std::mem::take(&mut self.line);
        let line = String::from_utf8_lossy(&line);
        let line = line.trim_end_matches(['\r', '\n']);
        match self.at {
            At::Size => {
                let (size, claimed) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
                let Ok(size) = u64::from_str_radix(size, 16) else {
                    refuse!(IncompleteBody, "the body is not aws-chunked: a chunk has no size");
                };
                self.at = if size == 0 { At::Trailers } else { At::Data(size) };
                if let Some(signature) = &mut self.signature {
                    signature.claimed = claimed.to_owned();
                    if size == 0 {
                        signature.verify(Signed::Chunk)?;
                    }
                }
            }
            At::EndOfData if line.is_empty() => {
                self.signature
                    .iter_mut()
                    .try_for_each(|signature| signature.verify(Signed::Chunk))?;
                self.at = At::Size;
            }
            At::Trailers if self.trailers.len() + self.blanks < TRAILERS_MAX => {
                match line.split_once(':') {
                    Some((name, value)) => {
                        self.trailers.push((name.to_ascii_lowercase(), value.trim().to_owned()))
                    }
                    None if line.is_empty() => self.blanks += 1,
                    None => return Err(bad_trailer("a trailer is not NAME:VALUE")),
                }
            }
            _ => refuse!(
                IncompleteBody,
                "a chunk is longer than it says, or too much follows the last"
            ),
        }
        Ok(())
    }

    /// Checks that the body has ended properly, and gives its trailers.
    pub fn finish(mut self) -> Result<Pairs> {
        if self.at != At::Trailers {
            refuse!(IncompleteBody, "the body ends before its last chunk");
        }
        if !self.line.is_empty() {
            self.end_line()?;
        }
        if let Some(mut signature) = self.signature.filter(|_| !self.trailers.is_empty()) {
            let claimed = self.trailers.pop_if(|(name, _)| name == "x-amz-trailer-signature");
            signature.claimed = claimed.unwrap_or_default().1;
            for (name, value) in &self.trailers {
                signature.content.update(format!("{name}:{value}\n").as_bytes());
            }
            signature.verify(Signed::Trailers)?;
        }
        Ok(self.trailers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = b"5\r\na\r\n0\r\r\n2\r\nbc\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n";

    fn decode(body: &[u8], frame: usize) -> Result<(Vec<u8>, Pairs)> {
        let mut decoder = Decoder::new(None);
        let mut data = Vec::new();
        for mut frame in body.chunks(frame).map(Bytes::copy_from_slice) {
            while let Some(bytes) = decoder.take(&mut frame)? {
                data.extend(bytes);
            }
        }
        Ok((data, decoder.finish()?))
    }

    #[test]
    fn a_body_reads_the_same_wherever_the_network_cuts_it() {
        for frame in 1..=BODY.len() {
            let (data, trailers) = decode(BODY, frame).unwrap();
            assert_eq!((&data[..], &*trailers[0].1), (&b"a\r\n0\rbc"[..], "AAAAAA=="));
        }
    }

    #[test]
    fn a_short_or_endless_body_is_refused() {
        for end in 0..20 {
            assert!(decode(&BODY[..end], 3).is_err(), "{end}");
        }
        for body in
            [b"1\r\nab\r\n0\r\n".to_vec(), vec![b'1'; 2000], [b"0\r\n", &[b'\n'; 99][..]].concat()]
        {
            assert!(decode(&body, 64).is_err());
        }
    }
}
