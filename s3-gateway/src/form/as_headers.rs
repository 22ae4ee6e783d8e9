//! Turns a form's fields into the headers that a PUT of its file would have.

use berth_s3_form::Fields;
use hyper::header::{HeaderName, HeaderValue};

use crate::error::{Result, bad_argument, refuse};
use crate::headers::labels::CONTENT_HEADERS;
use crate::http::request::Request;

/// The fields that have an effect, and stand for no header.
const OTHER_FIELDS: [&str; 5] =
    ["key", "redirect", "success_action_redirect", "success_action_status", "tagging"];

/// The header that a field stands for, if any.
fn header_of(field: &str) -> Option<&str> {
    match field {
        "acl" => Some("x-amz-acl"),
        "content-md5" => Some(field),
        _ if CONTENT_HEADERS.contains(&field) => Some(field),
        _ if field.starts_with("x-amz-") || field.starts_with("if-") => Some(field),
        _ => None,
    }
}

/// Whether this field changes what an upload does, if it comes before the file.
pub fn has_effect(field: &str) -> bool {
    header_of(field).is_some() || OTHER_FIELDS.contains(&field)
}

/// Puts the fields in place of the request's own headers. No signature covers those, so none of
/// them may reach the object.
pub fn replace_headers(request: &mut Request, fields: &Fields) -> Result<()> {
    let asks = |name: &&str| name.starts_with("x-amz-") || *name == "content-md5";
    if let Some(name) = request.headers.keys().map(HeaderName::as_str).find(asks) {
        refuse!(
            AccessDenied { HeadersNotSigned: name },
            "the header {name} is not signed: make it a field"
        );
    }
    // These describe the form, and a browser sends some of them unasked.
    for name in CONTENT_HEADERS {
        request.headers.remove(name);
    }
    for (field, value) in fields.iter() {
        let Some(name) = header_of(field) else { continue };
        // An input that was left blank asks for nothing, but metadata may be empty.
        if value.is_empty() && !name.starts_with("x-amz-meta-") {
            continue;
        }
        let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value))
        else {
            return Err(bad_argument(field, value, "and its value make no header"));
        };
        request.headers.append(name, value);
    }
    Ok(())
}
