//! Uploads from a browser's form, and their policies.

use berth_s3_form::{Decoder, Fields, Policy};
use bytes::Bytes;

const CONTENT_TYPE: &str = "multipart/form-data; boundary=b";
const DELIMITER: &[u8] = b"\r\n--b";

/// A form with two fields, a file, and a field after that.
pub fn body_seed() -> Vec<u8> {
    let part = |parameters: &str, value: &str| {
        format!("--b\r\nContent-Disposition: form-data; {parameters}\r\n\r\n{value}\r\n")
    };
    let parts = [
        part("name=\"key\"", "in/${filename}"),
        part("name=Content-Type", "image/png"),
        part("name=\"file\"; filename=\"a\\\"b\"; filename*=utf-8''a%22b", "\r\n--\r\n-b"),
        part("name=\"submit\"", "Go"),
    ];
    (parts.concat() + "--b--\r\n").into_bytes()
}

/// The fields and the file of a form that comes in frames of this size.
fn decode(input: &[u8], frame_bytes: usize) -> Option<(Fields, Vec<u8>)> {
    let mut decoder = Decoder::new(CONTENT_TYPE).expect("the type has a boundary");
    let mut fields = None;
    let mut file = Vec::new();
    for mut frame in input.chunks(frame_bytes).map(Bytes::copy_from_slice) {
        if fields.is_none() {
            fields = decoder.take_fields(&mut frame).ok()?;
        }
        while fields.is_some()
            && let Some(bytes) = decoder.take_file(&mut frame).ok()?
        {
            file.extend(bytes);
        }
    }
    decoder.finish().ok()?;
    Some((fields.expect("a whole form has fields"), file))
}

/// A form reads the same in frames of any size, and its file is all that lies between the end of a
/// head and the next delimiter.
pub fn body(input: &[u8]) -> bool {
    let form = decode(input, usize::MAX);
    for frame_bytes in [1, 7] {
        assert_eq!(decode(input, frame_bytes), form, "in frames of {frame_bytes}");
    }
    let Some((_, file)) = form else { return false };
    let contains = |all: &[u8], part: &[u8]| all.windows(part.len()).any(|window| window == part);
    assert!(contains(input, &[b"\r\n\r\n", &file[..], DELIMITER].concat()));
    assert!(!contains(&file, DELIMITER));
    true
}

/// A policy that allows the form of [`body_seed`].
pub fn policy_seed() -> Vec<u8> {
    br#"{"expiration": "2040-01-31T08:00:00.000Z", "conditions": [
        {"key": "in/a\"b"}, ["starts-with", "$Content-Type", "image/"], ["content-length-range", 1, "9"]
    ]}"#
    .to_vec()
}

/// A policy that can be read allows some size, and never a field that it does not name.
pub fn policy(input: &[u8]) -> bool {
    let Ok(policy) = Policy::from_json(input) else { return false };
    assert!(!policy.file_bytes.is_empty());
    let (fields, _) = decode(&body_seed(), usize::MAX).expect("the seed is a form");
    let allows = policy.check(&fields).is_ok();
    let text = String::from_utf8_lossy(input).to_ascii_lowercase();
    let may_name = |field: &str| text.contains(field) || text.contains("\\u");
    assert!(!allows || (may_name("key") && may_name("content-type")));
    allows
}
