//! How Raft's values lie inside raft-log's records: a version byte, the length, the length's
//! complement, then CBOR.

use std::io::{self, Read, Write};

use raft_log::codeq;
use tokio::sync::oneshot;

use crate::error::invalid;
use crate::storage::record::{
    Ballot, FORMAT_VERSION, Payload, Position, check_version, encode_into,
};

const HEAD_BYTES: usize = 9;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct WalTypes;

impl raft_log::Types for WalTypes {
    type LogId = Field<Position>;
    type LogPayload = Field<Payload>;
    type Vote = Field<Ballot>;
    type Callback = Synced;
    type UserData = Field<()>;

    fn log_index(id: &Self::LogId) -> u64 {
        id.0.index
    }

    fn payload_size(payload: &Self::LogPayload) -> u64 {
        payload.0.size_bytes() as u64
    }
}

pub(super) struct Synced(pub oneshot::Sender<io::Result<()>>);

impl raft_log::Callback for Synced {
    fn send(self, result: io::Result<()>) {
        let _ = self.0.send(result);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Field<T>(pub T);

impl<T: minicbor::Encode<()>> codeq::Encode for Field<T> {
    fn encode<W: Write>(&self, mut output: W) -> io::Result<usize> {
        let mut bytes = Vec::with_capacity(512);
        bytes.resize(HEAD_BYTES, FORMAT_VERSION);
        encode_into(&mut bytes, &self.0)?;
        let length = u32::try_from(bytes.len() - HEAD_BYTES).map_err(invalid)?;
        bytes[1..5].copy_from_slice(&length.to_le_bytes());
        bytes[5..9].copy_from_slice(&(!length).to_le_bytes());
        output.write_all(&bytes)?;
        Ok(bytes.len())
    }
}

impl<T: for<'b> minicbor::Decode<'b, ()>> codeq::Decode for Field<T> {
    fn decode<R: Read>(mut input: R) -> io::Result<Self> {
        let mut head = [0; HEAD_BYTES];
        input.read_exact(&mut head)?;
        check_version("Raft log", head[0])?;
        let length = u32::from_le_bytes([head[1], head[2], head[3], head[4]]);
        // raft-log takes a record that runs past the end of the file for a torn write, and cuts
        // the log there. A flipped bit in a length must not pass for that.
        if head[5..] != (!length).to_le_bytes() {
            return Err(invalid("the Raft log is damaged: a length fails its check"));
        }
        let mut body = vec![0; length as usize];
        input.read_exact(&mut body)?;
        minicbor::decode(&body).map(Self).map_err(invalid)
    }
}
