//! Encrypts a piece before any disk gets it, and decrypts what is read of one.
//!
//! The node that takes a write encrypts it once. So all replicas hold the same bytes, and repair and
//! scrub need no key.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::encryption::DataKey;
use berth_buffer::AlignedBuf;
use berth_protocol::metadata::node;
use berth_types::ErrorKind;
use berth_types::Result;
use berth_types::id::PieceId;
use bytes::Bytes;
use minicbor::bytes::ByteVec;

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

    /// The shape of a copy that is a row group. That of an encrypted one is sealed in its capability.
    pub async fn shape_of(node: &Node, copy: &AuthorizedCopy) -> Result<Option<ByteVec>> {
        let Some(shape) = &copy.claims.shape else { return Ok(None) };
        let Some(cipher) = Self::of(node, copy).await? else { return Ok(Some(shape.clone())) };
        let shape = cipher.key.unseal(shape).ok_or_else(|| {
            ErrorKind::Corrupt.because(format!("the shape of piece {} is damaged", cipher.piece))
        })?;
        Ok(Some(shape.into()))
    }

    /// Encrypts or decrypts bytes that start at `offset` in the piece.
    pub fn apply(&self, offset: u32, bytes: &[u8]) -> Bytes {
        let mut buffer = AlignedBuf::new(bytes.len());
        buffer.copy_from_slice(bytes);
        self.key.apply(self.piece, offset, &mut buffer);
        buffer.freeze()
    }
}
