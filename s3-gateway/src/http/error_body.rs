//! A refusal as XML, with the elements that S3 gives for its code.

use std::time::SystemTime;

use chrono::{DateTime, Utc};
use hyper::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::error::Refusal;
use crate::http::request::Request;
use crate::http::xml;

/// An element's text is cut to this length, in which the longest key fits.
const TEXT_MAX_BYTES: usize = 2 << 10;
/// The text that a signature signs is given whole or not at all, up to this length in hexadecimal.
pub const SIGNED_TEXT_MAX_BYTES: usize = 16 << 10;
/// How far the time of a signature may be from the gateway's.
pub const SKEW_MAX_MS: i64 = 15 * 60 * 1000;

/// What an error's elements say of its request, as far as that could be read.
#[derive(Clone, Default)]
pub struct ErrorContext {
    pub request_id: String,
    method: Method,
    pub bucket: String,
    pub key: String,
    pub version: Option<String>,
    upload_id: Option<String>,
    pub access_key_id: Option<String>,
}

impl ErrorContext {
    pub fn of(request: &Request) -> Self {
        Self {
            request_id: request.id.clone(),
            method: request.method.clone(),
            bucket: request.bucket.clone(),
            key: request.key.clone(),
            version: request.filled_parameter("versionId").map(Into::into),
            upload_id: request.parameter("uploadId").map(Into::into),
            access_key_id: request.access_key_id().map(Into::into),
        }
    }

    /// The context of a request whose head has not been parsed yet.
    pub fn unread(request_id: String) -> Self {
        Self { request_id, ..Self::default() }
    }

    pub fn is_read(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD | Method::OPTIONS)
    }

    /// Adds the elements that follow from the code and the request alone.
    fn complete(&self, refusal: Refusal) -> Refusal {
        let kind = match (self.bucket.as_str(), self.key.as_str()) {
            ("", _) => "SERVICE",
            (_, "") => "BUCKET",
            _ => "OBJECT",
        };
        let refusal = match refusal.error.code().as_str() {
            "NoSuchKey" | "ConditionalRequestConflict" => refusal.with("Key", &self.key),
            "NoSuchUpload" | "InvalidPart" | "InvalidPartOrder" => {
                refusal.with("UploadId", self.upload_id.as_deref().unwrap_or_default())
            }
            "InvalidAccessKeyId" | "SignatureDoesNotMatch" => {
                refusal.with("AWSAccessKeyId", self.access_key_id.as_deref().unwrap_or_default())
            }
            "MethodNotAllowed" | "AccessForbidden" => {
                refusal.with("Method", &self.method).with("ResourceType", kind)
            }
            "RequestTimeTooSkewed" => refusal
                .with("ServerTime", server_time())
                .with("MaxAllowedSkewMilliseconds", SKEW_MAX_MS),
            _ => refusal,
        };
        let refusal = match kind {
            "SERVICE" => refusal,
            "BUCKET" => refusal
                .with("BucketName", &self.bucket)
                .with("Resource", format!("/{}", self.bucket)),
            _ => refusal
                .with("BucketName", &self.bucket)
                .with("Resource", format!("/{}/{}", self.bucket, self.key)),
        };
        // Which gateway answered is no tenant's business, so the request's id stands for it.
        refusal.with("RequestId", &self.request_id).with("HostId", &self.request_id)
    }

    /// The `Error` element, with no XML declaration before it.
    pub fn error_xml(&self, refusal: Refusal) -> Vec<u8> {
        let Refusal { error, details, .. } = self.complete(refusal);
        xml::write(|xml| {
            xml.element("Error", |xml| {
                xml.content("Code", error.code().as_str())?;
                xml.content("Message", &legal_text(error.message().unwrap_or_default()))?;
                details.iter().try_for_each(|(name, value)| {
                    let is_signed_text =
                        name.starts_with("StringToSign") || name.starts_with("CanonicalRequest");
                    let max_bytes =
                        if is_signed_text { SIGNED_TEXT_MAX_BYTES } else { TEXT_MAX_BYTES };
                    xml.content(name, &legal_text_within(value, max_bytes))
                })
            })
        })
    }
}

pub fn server_time() -> String {
    iso_time(now())
}

pub fn now() -> DateTime<Utc> {
    SystemTime::now().into()
}

pub fn iso_time(time: DateTime<Utc>) -> String {
    time.format("%Y-%m-%dT%H:%M:%SZ").to_string()
}

/// Makes a request's text fit for an error. XML 1.0 has no way to write most control
/// characters, so they are given as in a URL.
pub fn legal_text(text: &str) -> String {
    legal_text_within(text, TEXT_MAX_BYTES)
}

fn legal_text_within(text: &str, max_bytes: usize) -> String {
    let mut legal = String::new();
    for character in text[..text.floor_char_boundary(max_bytes)].chars() {
        match character {
            '\t' | '\n' | '\r' => legal.push(character),
            ..' ' | '\u{fffe}' | '\u{ffff}' => {
                legal.extend(utf8_percent_encode(
                    character.encode_utf8(&mut [0; 4]),
                    NON_ALPHANUMERIC,
                ));
            }
            _ => legal.push(character),
        }
    }
    legal
}
