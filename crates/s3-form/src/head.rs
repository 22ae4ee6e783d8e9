//! The headers of one part of a form.

use percent_encoding::percent_decode_str;

use crate::error::{Error, Result};
use crate::parameters::Parameters;

/// A head ends with an empty line.
pub const END: &[u8] = b"\r\n\r\n";
const HEADERS_MAX: usize = 16;
/// The transfer encodings that leave the bytes as they are.
const PLAIN_ENCODINGS: [&str; 3] = ["7bit", "8bit", "binary"];

pub struct Head {
    /// The field's name, in lower case.
    pub name: String,
    /// The file's own name, without any folder. It is empty if there is none.
    pub filename: String,
}

impl Head {
    /// `bytes` run from the end of a delimiter to the [`END`] of the head.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let padding = bytes.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count();
        let Some(lines) = bytes[padding..].strip_prefix(b"\r\n") else {
            return Err(Error::Malformed("the boundary occurs inside a field"));
        };
        let mut slots = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let Ok(httparse::Status::Complete((_, headers))) =
            httparse::parse_headers(lines, &mut slots)
        else {
            return Err(Error::Malformed("a part's headers cannot be read"));
        };
        let header = |name: &str| {
            let found = headers.iter().find(|header| header.name.eq_ignore_ascii_case(name));
            let text = str::from_utf8(found.map_or(&[], |header| header.value));
            text.map_err(|_| {
                Error::Malformed("a name is not UTF-8: serve the form's page as UTF-8")
            })
        };

        let disposition = Parameters::parse(header("content-disposition")?)?;
        let Some(name) = disposition.get("name").map(str::to_ascii_lowercase) else {
            return Err(Error::Malformed("a part has no name in its Content-Disposition"));
        };
        let encoding = header("content-transfer-encoding")?.to_ascii_lowercase();
        if !encoding.is_empty() && !PLAIN_ENCODINGS.contains(&encoding.as_str()) {
            return Err(Error::bad_field(
                &name,
                "has a transfer encoding: send its bytes as they are",
            ));
        }
        let path = escaped_filename(&disposition);
        let path = path.as_deref().or(disposition.get("filename")).unwrap_or_default();
        let filename = path.rsplit(['/', '\\']).next().unwrap_or_default().to_owned();
        Ok(Self { name, filename })
    }
}

/// The name in `filename*=utf-8''NAME`. A client that sends this has garbled the plain one.
fn escaped_filename(disposition: &Parameters) -> Option<String> {
    let (charset, rest) = disposition.get("filename*")?.split_once('\'')?;
    let (_language, escaped) = rest.split_once('\'')?;
    let name = percent_decode_str(escaped).decode_utf8().ok()?;
    charset.eq_ignore_ascii_case("utf-8").then(|| name.into_owned())
}
