use std::fs;
use std::path::{Path, PathBuf};

use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use raft_log::api::raft_log_writer::RaftLogWriter;
use tempfile::TempDir;
use tokio::task::JoinSet;

use super::codec::Field;
use super::{Log, OpenLog};
use crate::Config;
use crate::error::Fault;
use crate::recovery::recover;
use crate::storage::record::{Payload, Position};
use crate::storage::state_machine::StateMachine;
use crate::types::{Batch, Types};

struct FreshMember;

type Guard = (JoinSet<()>, TempDir);

impl StoreBuilder<Types, Log, StateMachine, Guard> for FreshMember {
    async fn build(&self) -> Result<(Guard, Log, StateMachine), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let config = Config {
            dir: dir.path().into(),
            address: "a".into(),
            peers: vec!["a".into()],
            snapshot_after_commands: 100,
            cache_bytes: 1 << 20,
            software: Default::default(),
        };
        let member = recover(&config, None, Fault::default()).unwrap();
        let mut syncer = JoinSet::new();
        syncer.spawn(member.log.clone().keep_synced(Default::default()));
        Ok((
            (syncer, dir),
            member.log,
            StateMachine::new(member.map, Box::new(|_, _| Ok(Vec::new()))),
        ))
    }
}

#[tokio::test]
async fn log_and_state_machine_pass_the_openraft_suite() {
    let outcome = Suite::test_all(FreshMember).await;
    assert!(outcome.is_ok(), "{outcome:?}");
}

#[tokio::test]
async fn after_one_failed_sync_every_later_sync_fails() {
    let dir = TempDir::new().unwrap();
    let log = OpenLog::open(dir.path()).unwrap().share();
    let fault = Fault::default();
    let mut syncer = JoinSet::new();
    syncer.spawn(log.clone().keep_synced(fault.clone()));
    log.sync().await.unwrap();

    // One sync finds the files gone. They are sound, so the next could succeed.
    let mut state = log.state.lock().await;
    let wal = state.wal.take();
    state.dirty = true;
    drop(state);
    assert!(fault.raised().await.starts_with("cannot write the Raft log"));
    log.state.lock().await.wal = wal;

    for _ in 0..2 {
        assert_eq!(log.sync().await.unwrap_err().to_string(), "the Raft log is closed");
    }
}

fn at(index: u64) -> Position {
    Position { term: 1, leader: 1, index }
}

/// Writes entries 0 and 1, and returns the chunk's path and bytes, and where entry 1 starts.
fn two_entries(dir: &Path, len: usize) -> (PathBuf, Vec<u8>, usize) {
    let mut log = OpenLog::open(dir).unwrap();
    let mut append = |index| {
        let payload = Payload::Commands(Batch([vec![7; len]].into()));
        log.0.append([(Field(at(index)), Field(payload))]).unwrap();
        log.0.flush(true, None).unwrap();
        log.0.wait_worker_idle().unwrap();
        log.0.on_disk_size() as usize
    };
    let second_starts = append(0);
    let _ = append(1);
    let mut paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let chunk = paths.find(|path| path.extension().is_some_and(|e| e == "wal")).unwrap();
    let bytes = fs::read(&chunk).unwrap();
    (chunk, bytes, second_starts)
}

fn open_with_chunk(name: &Path, bytes: &[u8]) -> std::io::Result<(bool, bool)> {
    let dir = TempDir::new().unwrap();
    fs::write(dir.path().join(name.file_name().unwrap()), bytes).unwrap();
    OpenLog::open(dir.path()).map(|log| (log.holds(at(0)), log.holds(at(1))))
}

#[test]
fn a_torn_last_record_is_dropped_and_the_rest_kept() {
    let dir = TempDir::new().unwrap();
    let (chunk, bytes, second_starts) = two_entries(dir.path(), 20);
    for length in second_starts..bytes.len() {
        assert_eq!(open_with_chunk(&chunk, &bytes[..length]).unwrap(), (true, false), "{length}");
    }
    let zero_filled = [&bytes[..second_starts], &[0; 4096]].concat();
    assert_eq!(open_with_chunk(&chunk, &zero_filled).unwrap(), (true, false));
}

#[test]
fn a_last_record_whose_later_sectors_never_reached_the_disk_is_dropped() {
    let dir = TempDir::new().unwrap();
    let (chunk, bytes, second_starts) = two_entries(dir.path(), 3000);
    for written in (second_starts.next_multiple_of(512)..bytes.len()).step_by(512) {
        let mut torn = bytes.clone();
        torn[written..].fill(0);
        assert_eq!(open_with_chunk(&chunk, &torn).unwrap(), (true, false), "{written}");
    }
    let mut holed = bytes.clone();
    holed[1024..1536].fill(0);
    assert!(open_with_chunk(&chunk, &holed).is_err());
}

#[test]
fn a_log_that_was_emptied_or_zeroed_counts_as_lost() {
    let dir = TempDir::new().unwrap();
    let (chunk, bytes, _) = two_entries(dir.path(), 20);
    assert!(OpenLog::exists(dir.path()));
    for len in [0, bytes.len()] {
        fs::write(&chunk, vec![0; len]).unwrap();
        assert!(!OpenLog::exists(dir.path()));
    }
}

#[test]
fn a_flipped_bit_in_the_log_is_not_taken_for_a_torn_write() {
    let dir = TempDir::new().unwrap();
    let (chunk, bytes, second_starts) = two_entries(dir.path(), 20);
    for offset in second_starts..bytes.len() {
        let mut damaged = bytes.clone();
        damaged[offset] ^= 0x10;
        assert!(open_with_chunk(&chunk, &damaged).is_err(), "{offset}");
    }
}
