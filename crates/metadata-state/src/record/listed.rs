//! The parts of an object's record that a listing shows. Attributes, headers and extents can make
//! up nearly all of a record, and are passed over without being decoded.

use berth_types::object::ObjectInfo;
use berth_types::s3::{Digest, STORAGE_CLASS};
use minicbor::{Decode, Decoder};

use super::RowIndexBlock;

/// Its fields have the numbers that they have in the record of an [`Object`](super::Object).
#[derive(Decode)]
#[rustfmt::skip]
pub struct ListedObject {
    #[n(0)] size: u64,
    #[n(1)] version: u64,
    #[n(3)] created_unix_ms: u64,
    #[n(4)] modified_unix_ms: u64,
    #[n(5)] extent_map: ListedMap,
    #[n(11)] digest: Option<Digest>,
    #[n(12)] labels: Option<ListedLabels>,
    #[n(14)] stamp: Option<super::VersionStamp>,
}

#[derive(Decode)]
#[rustfmt::skip]
struct ListedMap {
    #[n(1)] used_bytes: u64,
    #[n(3)] row_index: Option<Vec<RowIndexBlock>>,
}

#[derive(Decode)]
struct ListedLabels {
    #[cbor(n(0), decode_with = "find_storage_class")]
    storage_class: StorageClass,
}

struct StorageClass(Option<String>);

fn find_storage_class<C>(
    decoder: &mut Decoder<'_>,
    _: &mut C,
) -> Result<StorageClass, minicbor::decode::Error> {
    let mut class = None;
    for _ in 0..decoder.array()?.unwrap_or_default() {
        decoder.array()?;
        if decoder.str()? == STORAGE_CLASS && class.is_none() {
            class = Some(decoder.str()?.to_owned());
        } else {
            decoder.skip()?;
        }
    }
    Ok(StorageClass(class))
}

impl ListedObject {
    /// As [`Object::info`](super::Object::info), but it does not say whether that is encrypted.
    pub fn into_info(self, name: String) -> ObjectInfo {
        let mut info = ObjectInfo::default();
        info.name = name;
        info.size = self.size;
        info.used_bytes = self.extent_map.used_bytes;
        info.version = self.version;
        info.created_unix_ms = self.created_unix_ms;
        info.modified_unix_ms = self.modified_unix_ms;
        info.digest = self.digest;
        info.version_id = self.stamp.map(|stamp| stamp.id());
        let rows = |index: Vec<RowIndexBlock>| index.last().map_or(0, |block| block.end_row);
        info.records = self.extent_map.row_index.map(rows);
        info
    }

    /// Takes the storage class that S3 gave it, if it has one.
    pub fn take_storage_class(&mut self) -> Option<String> {
        self.labels.take()?.storage_class.0
    }
}

#[cfg(test)]
mod tests {
    use berth_types::attribute::Attributes;
    use berth_types::codec::{decode, encode};
    use berth_types::id::ExtentMapId;
    use berth_types::s3::Labels;

    use super::*;
    use crate::record::{ExtentMap, Object};

    #[test]
    fn it_shows_what_the_whole_record_shows_and_does_not_decode_the_attributes() {
        let row_index = Some(Vec::new());
        let map = ExtentMap { used_bytes: 2, row_index, ..ExtentMap::empty(ExtentMapId(1)) };
        let headers = [("a", "b"), (STORAGE_CLASS, "GLACIER"), ("c", "d")];
        let headers = headers.map(|(name, value)| (name.into(), value.into())).into();
        let object = Object {
            size: 3,
            version: 4,
            modified_unix_ms: 5,
            attributes: Attributes::new().with("~name~", "value"),
            labels: Some(Labels {
                headers,
                tags: vec![("e".into(), "f".into())],
                encrypted: Some(true),
                acl: None,
            }),
            ..Object::new(map, 6)
        };
        let mut record = encode(&object);
        // The name's head now says that it is bytes, where a decoder of attributes needs text.
        let head = record.windows(6).position(|bytes| bytes == b"~name~").unwrap() - 1;
        record[head] ^= 0x20;
        assert!(decode::<Object>(&record).is_err());

        let mut listed: ListedObject = decode(&record).unwrap();
        assert_eq!(listed.take_storage_class().as_deref(), Some("GLACIER"));
        let mut whole = object.info("o");
        assert_eq!(whole.encrypted.take(), Some(true));
        assert_eq!(listed.into_info("o".into()), whole);
    }
}
