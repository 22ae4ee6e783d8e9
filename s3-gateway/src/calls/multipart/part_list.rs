//! The body of a CompleteMultipartUpload. s3s's type for it lacks the newer checksums.

use berth_client::s3::Algorithm;
use s3s::dto::ETag;
use s3s::xml::{DeError, DeResult, Deserialize, Deserializer};

use crate::http::xml::Document;

pub struct PartList(pub Vec<CompletedPart>);

#[derive(Default)]
pub struct CompletedPart {
    pub part_number: Option<i32>,
    pub e_tag: Option<ETag>,
    pub checksums: Vec<(Algorithm, String)>,
}

impl Document for PartList {
    const CHILDREN: &[(&str, &str)] = &[
        ("CompleteMultipartUpload", "Part"),
        (
            "Part",
            "ETag PartNumber ChecksumCRC32 ChecksumCRC32C ChecksumCRC64NVME ChecksumMD5 \
             ChecksumSHA1 ChecksumSHA256 ChecksumSHA512 ChecksumXXHASH3 ChecksumXXHASH64 \
             ChecksumXXHASH128",
        ),
    ];
}

impl<'xml> Deserialize<'xml> for PartList {
    fn deserialize(xml: &mut Deserializer<'xml>) -> DeResult<Self> {
        let mut parts = Vec::new();
        xml.named_element("CompleteMultipartUpload", |xml| {
            xml.for_each_element(|xml, _| {
                let part = parts.push_mut(CompletedPart::default());
                xml.for_each_element(|xml, name| part.read(xml, name))
            })
        })?;
        Ok(Self(parts))
    }
}

impl CompletedPart {
    fn read(&mut self, xml: &mut Deserializer, element: &[u8]) -> DeResult {
        match element {
            b"PartNumber" if self.part_number.is_none() => self.part_number = Some(xml.content()?),
            b"ETag" if self.e_tag.is_none() => self.e_tag = Some(xml.content()?),
            _ => {
                let name =
                    str::from_utf8(element).ok().and_then(|name| name.strip_prefix("Checksum"));
                let algorithm =
                    name.and_then(|name| name.parse().ok()).ok_or(DeError::DuplicateField)?;
                self.checksums.push((algorithm, xml.content()?));
            }
        }
        Ok(())
    }
}
