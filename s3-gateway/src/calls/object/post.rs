//! PostObject: stores the file of a browser's form, and answers as the form asks.

use berth_s3_form::Fields;
use bytes::Bytes;
use hyper::body::Incoming;
use hyper::{StatusCode, Uri};
use percent_encoding::utf8_percent_encode;
use s3s::dto::ETag;

use super::put;
use crate::body::incoming::Body;
use crate::calls::needs;
use crate::context::Context;
use crate::error::{Result, bad_argument};
use crate::form::Form;
use crate::headers::checksum;
use crate::headers::labels::{self, OBJECT_TAGS_MAX};
use crate::http::answer::{self, Answer, AnswerExt};
use crate::http::request::{ESCAPED_IN_PATH, ESCAPED_IN_QUERY, Request};
use crate::http::xml;
use crate::transfer::{Destination, Source, store};

/// How a form wants to be answered.
enum Success<'a> {
    Status(StatusCode),
    /// The browser is sent on to this URL.
    Redirect(&'a str),
}

pub async fn post(context: &Context, form: Form, raw: &mut Incoming) -> Result<Answer> {
    let request = &context.request;
    let Form { fields, file, unread } = form;
    let success = Success::asked_for(&fields)?;
    let mut labels = labels::for_new_object(context).await?;
    if let Some(xml) = fields.filled("tagging") {
        if !labels.tags.is_empty() {
            return Err(bad_argument("tagging", xml, "cannot come with x-amz-tagging"));
        }
        context.grant.grow(needs::of_parsing(xml.len())).await?;
        let tagging = context.parse(&Bytes::copy_from_slice(xml.as_bytes())).await?;
        labels.tags = labels::from_tagging(tagging, OBJECT_TAGS_MAX)?;
    }
    let destination = Destination::object(labels, super::lock::of_write(context).await?);
    let body = Body::of_form(request, file, unread, raw)?.with_checksum(request)?;
    let algorithm = put::algorithm(request, &body)?;

    let stored =
        store(context, &context.object(), Source::Request(body), [algorithm], destination).await?;

    let etag = checksum::etag(&stored.info);
    let bucket_url = request.url(context.shared.is_https);
    let key = utf8_percent_encode(&request.key, ESCAPED_IN_PATH);
    let url = format!("{}/{key}", bucket_url.trim_end_matches('/'));
    let answer = match success {
        Success::Redirect(target) => answer::empty(StatusCode::SEE_OTHER)
            .with("location", redirect_url(target, request, &etag)),
        Success::Status(StatusCode::CREATED) => answer::document(&receipt(request, &url, etag))
            .with_status(StatusCode::CREATED)
            .with("location", url),
        Success::Status(status) => answer::empty(status).with("location", url),
    };
    Ok(put::with_headers_of(answer, &stored))
}

impl<'a> Success<'a> {
    fn asked_for(fields: &'a Fields) -> Result<Self> {
        let status = match fields.filled("success_action_status") {
            Some("200") => StatusCode::OK,
            Some("201") => StatusCode::CREATED,
            Some("204") | None => StatusCode::NO_CONTENT,
            Some(other) => {
                return Err(bad_argument("success_action_status", other, "is 200, 201 or 204"));
            }
        };
        let Some(target) = fields.filled("success_action_redirect").or(fields.filled("redirect"))
        else {
            return Ok(Self::Status(status));
        };
        let is_on_the_web = |uri: Uri| matches!(uri.scheme_str(), Some("http" | "https"));
        if target.contains(char::is_control) || !target.parse().is_ok_and(is_on_the_web) {
            return Err(bad_argument("success_action_redirect", target, "is no http or https URL"));
        }
        Ok(Self::Redirect(target))
    }
}

/// `target`, with the object's bucket, key and ETag added to its query.
fn redirect_url(target: &str, request: &Request, etag: &str) -> String {
    let (page, fragment) = target.split_at(target.find('#').unwrap_or(target.len()));
    let separator = if page.contains('?') { '&' } else { '?' };
    let key = utf8_percent_encode(&request.key, ESCAPED_IN_QUERY);
    format!("{page}{separator}bucket={}&key={key}&etag=%22{etag}%22{fragment}", request.bucket)
}

fn receipt(request: &Request, url: &str, etag: String) -> Vec<u8> {
    xml::write(|xml| {
        xml.element("PostResponse", |xml| {
            xml.content("Location", url)?;
            xml.content("Bucket", &request.bucket)?;
            xml.content("Key", &request.key)?;
            xml.content("ETag", &ETag::Strong(etag))
        })
    })
}
