//! What `get` writes out: a read from the cluster, or what this process makes of one.

use berth_client::{Bytes, ObjectReader, Part, Result};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;

pub enum Content {
    Read(ObjectReader),
    /// A read through filters, whose first bytes have been taken.
    Resumed(Option<Bytes>, ObjectReader),
    Local(berth_runtime::Reader),
    Made(BoxStream<'static, Result<Bytes>>),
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
            Self::Local(output) => output.next().await,
            Self::Made(parts) => parts.try_next().await,
        }
    }
}
