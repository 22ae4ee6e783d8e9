//! Opens an upload from a browser's form, whose signature, key and headers are all in its body.
//!
//! The crate `berth-s3-form` parses the form and its policy. Here its fields are read, `signature`
//! checks who signed the policy, and `as_headers` makes the request look like a PUT of the file.

mod as_headers;
pub mod file;
mod signature;

use std::sync::Arc;

use berth_s3_form::{Decoder, FIELDS_MAX_BYTES, Fields, Policy};
use bytes::Bytes;
use hyper::body::Incoming;
use s3s::S3ErrorCode as Code;

use self::file::File;
use crate::admission::budget::USUAL_HEAD_BYTES;
use crate::auth::keys::{Key, Keys};
use crate::body::incoming::{SILENCE_MAX, next_frame};
use crate::calls::needs;
use crate::error::{Refusal, Result, bad_argument, because, refuse};
use crate::http::error_body::{iso_time, now, server_time};
use crate::http::request::{Request, check_names};

/// A form whose fields have been read, and that nobody has vouched for yet.
pub struct Unchecked {
    fields: Fields,
    decoder: Decoder,
    /// What has come from the network beyond the fields.
    unread: Bytes,
}

/// A form whose fields are signed and allowed. Its file is still to be read.
pub struct Form {
    pub fields: Fields,
    pub file: File,
    pub unread: Bytes,
}

/// Reads a form up to the start of its file.
///
/// Anybody can stall here, so this takes no memory that other requests need. The fields are counted
/// with the connection, in place of the second buffer that a streamed body would hold.
pub async fn read_fields(request: &Request, body: &mut Incoming) -> Result<Unchecked> {
    signature::require_none_in_head(request)?;
    let mut decoder = Decoder::new(request.header("content-type").unwrap_or_default())?;
    if needs::of_headers(&request.headers) + needs::of_uri(&request.uri) > USUAL_HEAD_BYTES {
        refuse!(RequestHeaderSectionTooLarge, "a form's request has at most 8 KiB of headers");
    }
    let read = async {
        while let Some(mut unread) = next_frame(body).await? {
            if let Some(fields) = decoder.take_fields(&mut unread)? {
                return Ok(Unchecked { fields, decoder, unread });
            }
        }
        refuse!(MalformedPOSTRequest, "the form is malformed: the body ends before the file")
    };
    let Ok(outcome) = tokio::time::timeout(SILENCE_MAX, read).await else {
        refuse!(RequestTimeout, "a form's fields must come within {} s", SILENCE_MAX.as_secs());
    };
    outcome
}

impl Unchecked {
    /// Gives the key that signed the form's policy, if that allows the form. The request then has
    /// the form's object and headers.
    pub async fn check(self, request: &mut Request, keys: &Keys) -> Result<(Arc<Key>, Form)> {
        let Self { mut fields, decoder, unread } = self;
        let (key, policy) = signature::verify(&fields, keys).await?;
        let policy = Policy::from_base64(policy)?;
        if now() > policy.expiration {
            refuse!(
                AccessDenied { Expires: iso_time(policy.expiration), ServerTime: server_time() },
                "Invalid according to Policy: Policy expired."
            );
        }
        let Some(name) = fields.filled("key").map(str::to_owned) else {
            return Err(bad_argument(
                "key",
                "",
                "must be a field before the file, and not be empty",
            ));
        };
        fields.set_bucket(&request.bucket)?;
        policy.check(&fields)?;

        check_names(&request.bucket, &name)?;
        request.key = name;
        as_headers::replace_headers(request, &fields)?;
        let file = File::new(decoder, policy.file_bytes);
        Ok((key, Form { fields, file, unread }))
    }
}

impl From<berth_s3_form::Error> for Refusal {
    fn from(error: berth_s3_form::Error) -> Self {
        use berth_s3_form::Error;
        let message = error.to_string();
        match error {
            Error::Malformed(_) => because(Code::MalformedPOSTRequest, message),
            Error::TooLong => because(Code::MaxPostPreDataLengthExceededError, message)
                .with("MaxPostPreDataLengthBytes", FIELDS_MAX_BYTES),
            Error::NotOneFile => {
                because(Code::InvalidArgument, message).with("ArgumentName", "file")
            }
            Error::BadField { name, .. } => {
                because(Code::InvalidArgument, message).with("ArgumentName", name)
            }
            Error::BadPolicy(_) => because(Code::InvalidPolicyDocument, message),
            Error::Denied(_) => because(Code::AccessDenied, message),
        }
    }
}
