//! Encrypts a piece before any disk gets it, and decrypts what is read of one.
//!
//! The node that takes a write encrypts it once. So all replicas hold the same bytes, and repair and
//! scrub need no key.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::encryption::DataKey;
use berth_buffer::AlignedBuf;
use berth_protocol::metadata::node;
use berth_types::Result;
use berth_types::id::PieceId;
use bytes::Bytes;

use super::AuthorizedCopy;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(10);

pub struct Cipher {
    key: Arc<DataKey>,
    piece: PieceId,
}

impl Cipher {
    /// The cipher of a copy, if its capability names a key.
    pub async fn of(node: &Node, copy: &AuthorizedCopy) -> Result<Option<Self>> {
        let Some(id) = copy.claims.data_key else { return Ok(None) };
        let fetch = async {
            let request = node::DataKey { locker: copy.claims.locker, id };
            let wrapped = node.leader.call(request, PATIENCE).await?;
            node.keyring.master_key().unwrap(id, &wrapped).map(Arc::new)
        };
        let key = match node.data_keys.get(&id) {
            Some(key) => key,
            None => Box::pin(node.data_keys.get_or_insert_async(&id, fetch)).await?,
        };
        Ok(Some(Self { key, piece: copy.at.piece }))
    }

    /// Encrypts or decrypts bytes that start at `offset` in the piece.
    pub fn apply(&self, offset: u32, bytes: &[u8]) -> Bytes {
        let mut buffer = AlignedBuf::new(bytes.len());
        buffer.copy_from_slice(bytes);
        self.key.apply(self.piece, offset, &mut buffer);
        buffer.freeze()
    }
}
