//! Raft snapshots and backups. Both are a head of nine bytes, and then frames of length, checksum
//! and CBOR.

use std::io::Write;
use std::sync::Arc;

use berth_buffer::crc32c;
use berth_consensus::{Config, Consensus, Transport};
use berth_protocol::backup::{Frame, HEAD_BYTES};
use bytes::Bytes;
use futures_util::future::BoxFuture;

/// The input, with each frame's checksum made right.
fn mended(input: &[u8]) -> Vec<u8> {
    let mut file = input.to_vec();
    let mut at = HEAD_BYTES;
    while let Some(len) =
        file.get(at..).and_then(<[u8]>::first_chunk).map(|len| u32::from_le_bytes(*len) as usize)
        && let Some(crc) = file.get(at + 8..at + 8 + len).map(crc32c)
    {
        file[at + 4..at + 8].copy_from_slice(&crc.to_le_bytes());
        at += 8 + len;
    }
    file
}

/// The transport of a member that has no peers.
struct NoPeers;

impl Transport for NoPeers {
    fn call(&self, _: &str, _: Bytes) -> BoxFuture<'static, std::io::Result<Bytes>> {
        Box::pin(std::future::pending())
    }
}

/// A Raft snapshot that a real member has written.
pub fn snapshot_seed() -> Vec<u8> {
    let dir = tempfile::tempdir().expect("a folder can be made");
    let config = Config {
        dir: dir.path().into(),
        address: "a:1".into(),
        peers: vec!["a:1".into()],
        snapshot_after_commands: 1000,
        cache_bytes: 1 << 20,
        software: Default::default(),
    };
    crate::block_on(async {
        let apply: berth_consensus::Apply = |map, key| {
            map.put(key.to_vec(), b"value".to_vec());
            Ok(Vec::new())
        };
        let member =
            Consensus::start(config, apply, Arc::new(NoPeers)).await.expect("a member starts");
        for key in ["a", "b"] {
            member.propose(key.into()).await.expect("it leads");
        }
        let (output, _kept) = tokio::sync::mpsc::channel(8);
        member.export(false, output).await.expect("it makes a snapshot");
        member.shutdown().await;
    });
    std::fs::read(dir.path().join("snapshot")).expect("the snapshot is there")
}

pub fn snapshot(input: &[u8]) -> bool {
    let mut file = tempfile::tempfile().expect("a file can be made");
    file.write_all(&mended(input)).expect("it can be written");
    berth_consensus::check_snapshot(&file).is_ok()
}

pub fn backup_seed() -> Vec<u8> {
    let records = vec![(b"key".to_vec().into(), Some(b"value".to_vec().into()))];
    let frames = [
        Frame { number: 0, records, last_of: None, version: None },
        Frame { number: 1, records: Vec::new(), last_of: Some(1.into()), version: None },
    ];
    [frames[0].to_bytes(), frames[1].to_bytes()].concat()
}

pub fn backup(input: &[u8]) -> bool {
    let file = mended(input);
    crate::block_on(async {
        let mut rest = &file[..];
        let mut number = 0;
        while let Ok(frame) = Frame::read(&mut rest, number).await {
            if frame.last_of.is_some() {
                return true;
            }
            number += 1;
        }
        false
    })
}
