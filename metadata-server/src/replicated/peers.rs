//! Carries Raft's messages to the other members.

use std::io;
use std::sync::Arc;

use berth_consensus::Transport;
use berth_protocol::metadata::Message;
use berth_transport::Pool;
use berth_types::codec::{decode, encode};
use berth_types::tenant::Lane;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use minicbor::bytes::ByteVec;

/// A message this large, such as a chunk of a Raft snapshot, takes a connection of its own, so that
/// votes and heartbeats do not wait behind it.
const BULK_BYTES: usize = 256 << 10;

pub struct Peers(Arc<Pool>);

impl Peers {
    pub fn new(pool: Pool) -> Self {
        Self(Arc::new(pool))
    }
}

impl Transport for Peers {
    fn call(&self, address: &str, message: Bytes) -> BoxFuture<'static, io::Result<Bytes>> {
        let pool = self.0.clone();
        let address = address.to_owned();
        Box::pin(async move {
            let lane = if message.len() >= BULK_BYTES { Lane::BULK } else { Lane::MAIN };
            let header = encode(&Message::Raft(Vec::from(message).into())).into();
            let called = pool.call(&address, lane, header, Bytes::new()).await;
            let answer: ByteVec =
                called.and_then(|(answer, _)| decode(&answer)).map_err(io::Error::other)?;
            Ok(Vec::from(answer).into())
        })
    }
}
