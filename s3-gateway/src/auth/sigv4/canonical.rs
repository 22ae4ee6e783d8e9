//! The canonical request: the form in which SigV4 signs a request's head.

use percent_encoding::{percent_decode_str, percent_encode};

use crate::error::Result;
use crate::http::request::{ESCAPED_IN_PATH, ESCAPED_IN_QUERY, Request, pairs};

const USUAL_BYTES: usize = 512;

/// The request's path, with just those characters escaped that SigV4 escapes.
pub fn path(request: &Request) -> String {
    let decoded: Vec<u8> = percent_decode_str(request.uri.path()).collect();
    percent_encode(&decoded, ESCAPED_IN_PATH).to_string()
}

/// `header_names` are those that are signed, in order. `payload` is the body's hash, or the word
/// that stands for it.
pub fn request(
    request: &Request,
    path: &str,
    header_names: &[&str],
    payload: &str,
) -> Result<String> {
    let mut text = String::with_capacity(USUAL_BYTES);
    text.extend([request.method.as_str(), "\n", path, "\n", &query(request)?, "\n"]);
    for name in header_names {
        text.extend([name, ":"]);
        for (index, value) in request.header_values(name).enumerate() {
            if index > 0 {
                text.push(',');
            }
            push_with_single_spaces(&mut text, value);
        }
        text.push('\n');
    }
    text.extend(["\n", &header_names.join(";"), "\n", payload]);
    Ok(text)
}

fn query(request: &Request) -> Result<String> {
    // A pair with no name is signed too, and the request has dropped those.
    let all = pairs(request.uri.query().unwrap_or_default())?;
    let escape = |text: &str| percent_encode(text.as_bytes(), ESCAPED_IN_QUERY).to_string();
    let signed = all.iter().filter(|(name, _)| name != "X-Amz-Signature");
    let mut signed: Vec<_> = signed.map(|(name, value)| (escape(name), escape(value))).collect();
    signed.sort();
    let signed: Vec<_> = signed.iter().map(|(name, value)| format!("{name}={value}")).collect();
    Ok(signed.join("&"))
}

fn push_with_single_spaces(text: &mut String, value: &str) {
    for (index, word) in value.split_whitespace().enumerate() {
        if index > 0 {
            text.push(' ');
        }
        text.push_str(word);
    }
}
