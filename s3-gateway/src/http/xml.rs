//! Reads and writes XML with s3s, and mends what it does to unusual characters.

use std::time::Duration;

use s3s::dto::{AccessControlPolicy, CORSConfiguration, Delete, Tagging};
use s3s::xml::{DeError, DeResult, Deserialize, Deserializer, SerResult, Serialize, Serializer};

use crate::error::{Result, refuse};

/// The most XML tags in a body, which is enough for 10,000 parts with a checksum each. A limit on
/// bytes is not enough, as an empty element takes far more memory once it is parsed.
const TAGS_MAX: usize = 100_000;

pub const NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

pub type Writer<'a> = Serializer<&'a mut Vec<u8>>;

/// A type that is read from a request's body.
pub trait Document: for<'xml> Deserialize<'xml> {
    /// Each element that has children, with their names; the root comes first. Any other element is
    /// refused by this list, as s3s would skip some that it does not know.
    const CHILDREN: &[(&str, &str)];
}

impl Document for AccessControlPolicy {
    const CHILDREN: &[(&str, &str)] = &[
        ("AccessControlPolicy", "AccessControlList Owner"),
        ("AccessControlList", "Grant"),
        ("Grant", "Grantee Permission"),
        ("Grantee", "DisplayName EmailAddress ID URI"),
        ("Owner", "DisplayName ID"),
    ];
}

impl Document for CORSConfiguration {
    const CHILDREN: &[(&str, &str)] = &[
        ("CORSConfiguration", "CORSRule"),
        ("CORSRule", "AllowedHeader AllowedMethod AllowedOrigin ExposeHeader ID MaxAgeSeconds"),
    ];
}

impl Document for Delete {
    const CHILDREN: &[(&str, &str)] =
        &[("Delete", "Object Quiet"), ("Object", "ETag Key LastModifiedTime Size VersionId")];
}

impl Document for Tagging {
    const CHILDREN: &[(&str, &str)] =
        &[("Tagging", "TagSet"), ("TagSet", "Tag"), ("Tag", "Key Value")];
}

/// Writes `value`, with no XML declaration before it.
pub fn to_xml(value: &impl Serialize) -> Vec<u8> {
    write(|xml| value.serialize(xml))
}

/// As [`to_xml`], with no reference where the character itself will do. So the text takes no more
/// room than it did in any well-formed request.
pub fn to_compact_xml(value: &impl Serialize) -> Vec<u8> {
    const NEEDLESS: [(&str, &str); 5] =
        [("&quot;", "\""), ("&apos;", "'"), ("&gt;", ">"), ("&#x9;", "\t"), ("&#xa;", "\n")];
    let mut xml = String::from_utf8_lossy(&to_xml(value)).into_owned();
    for (reference, character) in NEEDLESS {
        xml = xml.replace(reference, character);
    }
    // XML allows a bare `>` in text anywhere but here.
    xml.replace("]]>", "]]&gt;").into_bytes()
}

/// As [`to_xml`], for what s3s has no type for.
pub fn write(content: impl FnOnce(&mut Writer) -> SerResult) -> Vec<u8> {
    let mut xml = Vec::new();
    append(&mut xml, content);
    xml
}

/// As [`write`], at the end of `xml`.
pub fn append(xml: &mut Vec<u8>, content: impl FnOnce(&mut Writer) -> SerResult) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let start = xml.len();
    content(&mut Serializer::new(xml)).expect("XML can be written to memory");
    // s3s leaves control characters as they are, and a parser would read a key's CR as LF.
    // A search that never stops early is vectorised, and so is the faster one.
    if xml[start..].iter().fold(u8::MAX, |least, byte| least.min(*byte)) >= b' ' {
        return;
    }
    for byte in xml.split_off(start) {
        let last_digit = DIGITS[usize::from(byte & 0xf)];
        match byte {
            ..0x10 => xml.extend([b'&', b'#', b'x', last_digit, b';']),
            0x10..0x20 => xml.extend([b'&', b'#', b'x', b'1', last_digit, b';']),
            _ => xml.push(byte),
        }
    }
}

/// Replaces references such as `&#13;` by their characters. s3s refuses a reference to a control
/// character, or to most past U+FFFF, but takes the character itself.
fn spell_out(xml: &str) -> String {
    let character = |text: &str| {
        let (digits, rest) = text.split_once(';')?;
        let (digits, radix) = digits.strip_prefix('x').map_or((digits, 10), |hex| (hex, 16));
        let character = char::from_u32(u32::from_str_radix(digits, radix).ok()?)?;
        (!character.is_ascii_graphic()).then(|| format!("{character}{rest}"))
    };
    let mut parts = xml.split("&#");
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |all, part| all + &character(part).unwrap_or_else(|| format!("&#{part}")))
}

/// Walks the content of `parent`, and stops at an element that does not belong, whose name it
/// keeps.
fn check_children<T: Document>(
    reader: &mut Deserializer,
    parent: &[u8],
    stray: &mut Option<String>,
) -> DeResult {
    let known = T::CHILDREN
        .iter()
        .find(|(name, _)| name.as_bytes() == parent)
        .map_or("", |(_, known)| known);
    reader.for_each_element(|reader, name| {
        if !known.split(' ').any(|child| child.as_bytes() == name) {
            *stray = Some(String::from_utf8_lossy(name).into_owned());
            return Err(DeError::UnexpectedTagName);
        }
        check_children::<T>(reader, name, stray)
    })
}

/// About how long [`parse_xml`] takes.
pub fn parse_time(xml: &[u8]) -> Duration {
    Duration::from_nanos(25 * xml.len() as u64)
}

pub fn parse_xml<T: Document>(xml: &[u8]) -> Result<T> {
    let Ok(xml) = str::from_utf8(xml) else { refuse!(MalformedXML, "the XML is not UTF-8") };
    // s3s would skip a CDATA section, and so read another key than was meant.
    if xml.contains("<![CDATA[") {
        refuse!(MalformedXML, "CDATA is not read: escape the text");
    }
    if xml.matches('<').count() > TAGS_MAX {
        refuse!(MalformedXML, "the XML has more than {TAGS_MAX} tags");
    }
    let xml = spell_out(xml);
    let (root, _) = T::CHILDREN[0];
    let mut stray = None;
    let mut walker = Deserializer::new(xml.as_bytes());
    // The parse below finds any other fault.
    _ = walker
        .named_element(root, |walker| check_children::<T>(walker, root.as_bytes(), &mut stray));
    if let Some(name) = stray {
        refuse!(MalformedXML, "the element {name} has no meaning at its place in {root}");
    }
    let mut reader = Deserializer::new(xml.as_bytes());
    match T::deserialize(&mut reader).and_then(|value| reader.expect_eof().map(|()| value)) {
        Ok(value) => Ok(value),
        Err(_) => refuse!(MalformedXML, "the body is not a well-formed and complete {root}"),
    }
}
