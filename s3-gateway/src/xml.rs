//! Reads and writes XML with s3s, and mends what it does to unusual characters.

use s3s::xml::{Deserialize, Deserializer, Serialize, Serializer};

use crate::error::{Result, refuse};

/// Enough for 10,000 parts with a checksum each. An empty element is small, and what it becomes is not.
const TAGS_MAX: usize = 100_000;

/// Without a declaration.
pub fn to_xml(value: &impl Serialize) -> Vec<u8> {
    let mut xml = Vec::new();
    value.serialize(&mut Serializer::new(&mut xml)).expect("XML can be written to memory");
    // s3s leaves control characters as they are, and a parser would read a key's CR as LF.
    if !xml.iter().any(|byte| *byte < b' ') {
        return xml;
    }
    let escape =
        |byte: u8| if byte < b' ' { format!("&#x{byte:x};").into_bytes() } else { vec![byte] };
    xml.into_iter().flat_map(escape).collect()
}

/// s3s refuses references to control characters and to most past U+FFFF, and takes them spelled out.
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

pub fn parse_xml<T: for<'xml> Deserialize<'xml>>(xml: &[u8]) -> Result<T> {
    let Ok(xml) = str::from_utf8(xml) else { refuse!(MalformedXML, "the XML is not UTF-8") };
    // s3s would skip it, and so read another key than was meant.
    if xml.contains("<![CDATA[") {
        refuse!(MalformedXML, "CDATA is not read: escape the text");
    }
    if xml.matches('<').count() > TAGS_MAX {
        refuse!(MalformedXML, "the XML has more than {TAGS_MAX} tags");
    }
    let xml = spell_out(xml);
    let mut reader = Deserializer::new(xml.as_bytes());
    match T::deserialize(&mut reader).and_then(|value| reader.expect_eof().map(|()| value)) {
        Ok(value) => Ok(value),
        Err(error) => refuse!(MalformedXML, "the body is not this call's XML: {error}"),
    }
}
