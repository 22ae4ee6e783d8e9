//! What the listings of buckets, objects, uploads and parts have in common.

use berth_client::s3::{Browse, Browsed};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use s3s::dto::{CommonPrefix, EncodingType};
use s3s::xml::SerializeContent;

use crate::error::{Result, bad_argument};
use crate::http::answer::Answer;
use crate::http::long_document::LongDocument;
use crate::http::request::Request;

pub const PAGE_MAX: u32 = 1000;
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.').remove(b'*');

/// The continuation token for the names after `after`.
pub fn to_token(after: &str) -> String {
    hex::encode(after.as_bytes())
}

/// The name that a request's continuation token stands for.
pub fn from_token(request: &Request) -> Result<Option<String>> {
    let read = |token| {
        let after = hex::decode(token).ok().and_then(|after| String::from_utf8(after).ok());
        after.ok_or_else(|| {
            bad_argument("continuation-token", token, "is not one that a listing gave")
        })
    };
    request.filled_parameter("continuation-token").map(read).transpose()
}

/// The parameters that all listings of a bucket take.
pub struct Listing<'a> {
    request: &'a Request,
    /// The limit as it was asked for, which may be more than a page holds.
    pub limit: i32,
    pub encoding: Option<EncodingType>,
}

impl<'a> Listing<'a> {
    pub fn new(request: &'a Request, limit_name: &str) -> Result<Self> {
        let limit = request.parameter_number(limit_name)?.unwrap_or(PAGE_MAX as i32);
        if limit < 0 {
            return Err(bad_argument(limit_name, limit, "is negative"));
        }
        let encoding = match request.filled_parameter("encoding-type") {
            None => None,
            Some("url") => Some(EncodingType::from_static(EncodingType::URL)),
            Some(other) => return Err(bad_argument("encoding-type", other, "can only be url")),
        };
        Ok(Self { request, limit, encoding })
    }

    pub fn text(&self, name: &str) -> &str {
        self.request.parameter(name).unwrap_or_default()
    }

    /// The query for the page that follows the name `after`.
    pub fn after(&self, after: &str) -> Browse {
        Browse {
            locker: self.request.bucket.clone(),
            prefix: self.text("prefix").into(),
            delimiter: self.text("delimiter").into(),
            // To skip a prefix, clients add a high character to a marker, which may make it longer
            // than a key can be. The bytes past that length decide nothing.
            after: after[..after.floor_char_boundary(1024)].into(),
            limit: PAGE_MAX.min(self.limit as u32),
        }
    }

    /// A name as `encoding-type` asks for it.
    pub fn encode(&self, name: &str) -> String {
        if self.encoding.is_some() {
            utf8_percent_encode(name, ESCAPED).to_string()
        } else {
            name.to_owned()
        }
    }

    /// A parameter as the answer repeats it.
    pub fn echo(&self, name: &str) -> Option<String> {
        Some(self.encode(self.text(name)))
    }

    pub fn echo_if_given(&self, name: &str) -> Option<String> {
        self.echo(name).filter(|text| !text.is_empty())
    }

    /// Adds a page's items as elements named `name`, and its common prefixes, and ends the answer.
    pub async fn answer<T, E: SerializeContent>(
        &self,
        mut document: LongDocument,
        page: Browsed<T>,
        name: &str,
        entry: impl Fn(&T) -> E,
    ) -> Result<Answer> {
        for item in page.items {
            document.add(name, entry(&item)).await;
        }
        self.finish(document, page.prefixes).await
    }

    /// Adds a page's common prefixes, and ends the answer.
    pub async fn finish(
        &self,
        mut document: LongDocument,
        prefixes: Vec<String>,
    ) -> Result<Answer> {
        for prefix in prefixes {
            let prefix = Some(self.encode(&prefix));
            document.add("CommonPrefixes", CommonPrefix { prefix }).await;
        }
        Ok(document.finish())
    }
}
