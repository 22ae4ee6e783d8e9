//! What `get` writes out: a read from the cluster, or what this process makes of one.

use berth_client::{Bytes, ObjectReader, Part, Result};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;

pub enum Content {
    /// A read from the cluster.
    Read(ObjectReader),
    /// A read through filters, and its first bytes, which were taken to see if the node was busy.
    Resumed(Option<Bytes>, ObjectReader),
    /// The output of filters that run in this process.
    FilteredLocally(berth_runtime::Reader),
    /// A table's records, in a file format.
    Encoded(BoxStream<'static, Result<Bytes>>),
}

impl From<ObjectReader> for Content {
    fn from(reader: ObjectReader) -> Self {
        Self::Read(reader)
    }
}

impl Content {
    pub fn known_len(&self) -> Option<u64> {
        if let Self::Read(reader) = self { reader.known_len() } else { None }
    }

    pub async fn next_part(&mut self) -> Result<Option<Part>> {
        match self {
            Self::Read(reader) => reader.next_part().await,
            _ => Ok(self.next_bytes().await?.map(Part::Data)),
        }
    }

    pub async fn next_bytes(&mut self) -> Result<Option<Bytes>> {
        match self {
            Self::Resumed(first @ Some(_), _) => Ok(first.take()),
            Self::Read(reader) | Self::Resumed(_, reader) => reader.next_bytes().await,
            Self::FilteredLocally(output) => output.next().await,
            Self::Encoded(parts) => parts.try_next().await,
        }
    }
}
