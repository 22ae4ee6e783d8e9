//! Takes the `aws-chunked` framing off a body, and checks its signatures.
//!
//! A chunk's bytes are passed on as they come, before its signature is known to hold, so a chunk
//! of any size takes no memory. Nothing is committed until the whole body has passed.

use aws_lc_rs::{digest, hmac};
use berth_client::s3::Pairs;
use bytes::Bytes;
use s3s::S3ErrorCode as Code;

use crate::auth::signed_text;
use crate::error::{Result, bad_trailer, because, refuse};

const LINE_MAX_BYTES: usize = 1024;
const TRAILERS_MAX: usize = 8;

/// Each signature signs the one before it, and the first the request's own.
pub struct Chain {
    key: hmac::Key,
    /// The request's time and scope, a line each.
    context: String,
    previous: String,
    /// The signature that the present chunk came with.
    claimed: String,
    content: digest::Context,
}

fn sha256() -> digest::Context {
    digest::Context::new(&digest::SHA256)
}

impl Chain {
    pub fn new(secret: &str, time: &str, scope: &str, signature: &str) -> Self {
        let derive = |key: hmac::Key, part: &str| {
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
        };
        let key = scope
            .split('/')
            .fold(hmac::Key::new(hmac::HMAC_SHA256, format!("AWS4{secret}").as_bytes()), derive);
        let (context, previous) = (format!("{time}\n{scope}"), signature.to_owned());
        Self { key, context, previous, claimed: String::new(), content: sha256() }
    }

    fn verify(&mut self, trailer: bool) -> Result<()> {
        let content = hex::encode(std::mem::replace(&mut self.content, sha256()).finish().as_ref());
        let Self { context, previous, .. } = &self;
        let text = match trailer {
            true => format!("AWS4-HMAC-SHA256-TRAILER\n{context}\n{previous}\n{content}"),
            false => format!(
                "AWS4-HMAC-SHA256-PAYLOAD\n{context}\n{previous}\n{}\n{content}",
                hex::encode(sha256().finish().as_ref())
            ),
        };
        if hmac::verify(&self.key, text.as_bytes(), &hex::decode(&self.claimed).unwrap_or_default())
            .is_err()
        {
            let message = "the signature of a chunk or trailer does not match";
            let refusal = because(Code::SignatureDoesNotMatch, message)
                .with("SignatureProvided", &self.claimed);
            let elements = signed_text::string_to_sign(text).into_iter();
            return Err(elements.fold(refusal, |refusal, (name, text)| refusal.with(name, text)));
        }
        self.previous = std::mem::take(&mut self.claimed);
        Ok(())
    }
}

#[derive(PartialEq)]
enum At {
    Size,
    Data(u64),
    EndOfData,
    Trailers,
}

pub struct Decoder {
    chain: Option<Chain>,
    at: At,
    line: Vec<u8>,
    /// Blank lines among the trailers, of which clients send none to three.
    blanks: usize,
    trailers: Pairs,
}

impl Decoder {
    pub fn new(chain: Option<Chain>) -> Self {
        Self { chain, at: At::Size, line: Vec::new(), blanks: 0, trailers: Vec::new() }
    }

    /// Takes from `input` up to and with its next data, or else all of it.
    pub fn take(&mut self, input: &mut Bytes) -> Result<Option<Bytes>> {
        while !input.is_empty() {
            if let At::Data(left) = self.at {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                let left = left - data.len() as u64;
                self.at = if left == 0 { At::EndOfData } else { At::Data(left) };
                self.chain.iter_mut().for_each(|chain| chain.content.update(&data));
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
                let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((line, ""));
                let Ok(size) = u64::from_str_radix(size, 16) else {
                    refuse!(IncompleteBody, "the body is not aws-chunked: a chunk has no size");
                };
                self.at = if size == 0 { At::Trailers } else { At::Data(size) };
                if let Some(chain) = &mut self.chain {
                    chain.claimed = signature.to_owned();
                    if size == 0 {
                        chain.verify(false)?;
                    }
                }
            }
            At::EndOfData if line.is_empty() => {
                self.chain.iter_mut().try_for_each(|chain| chain.verify(false))?;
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

    /// At the end of the body. Gives its trailers.
    pub fn finish(mut self) -> Result<Pairs> {
        if self.at != At::Trailers {
            refuse!(IncompleteBody, "the body ends before its last chunk");
        }
        if !self.line.is_empty() {
            self.end_line()?;
        }
        if let Some(mut chain) = self.chain.filter(|_| !self.trailers.is_empty()) {
            let signature = self.trailers.pop_if(|(name, _)| name == "x-amz-trailer-signature");
            chain.claimed = signature.unwrap_or_default().1;
            for (name, value) in &self.trailers {
                chain.content.update(format!("{name}:{value}\n").as_bytes());
            }
            chain.verify(true)?;
        }
        Ok(self.trailers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BODY: &[u8] = b"5\r\na\r\n0\r\r\n2\r\nbc\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n";

    fn decode(body: &[u8], frame: usize) -> Result<(Vec<u8>, Pairs)> {
        let (mut decoder, mut data) = (Decoder::new(None), Vec::new());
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
