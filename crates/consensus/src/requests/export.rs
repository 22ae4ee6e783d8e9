//! The whole map as a stream, for a backup.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Bound::{Excluded, Included};
use std::time::Duration;

use bytes::Bytes;
use openraft::async_runtime::watch::WatchReceiver;
use tokio::sync::mpsc;

use crate::storage::log::Log;
use crate::storage::map::{AppliedMap, read_snapshot};
use crate::storage::record::{Payload, Position};
use crate::types::Raft;
use crate::{Apply, Txn, View};

const BATCH_BYTES: usize = 512 << 10;

/// Keys and their values. `None` takes back a pair that came earlier.
pub type Changes = Vec<(Vec<u8>, Option<Vec<u8>>)>;

/// Sends a fresh snapshot's pairs, and then what the rest of the log in `tail` would change.
pub(crate) async fn run(
    raft: &Raft,
    map: &AppliedMap,
    tail: Option<(&Log, Apply)>,
    output: mpsc::Sender<Changes>,
) -> io::Result<()> {
    let wanted = map.applied().last;
    while raft.metrics().borrow_watched().snapshot.map(Position::from) < wanted {
        raft.trigger().snapshot().await.map_err(io::Error::other)?;
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    let empty = || io::Error::other("this member holds nothing");
    let (applied, file) = map.open_snapshot().await?.ok_or_else(empty)?;
    let mut changes = BTreeMap::new();
    if let Some((log, apply)) = tail {
        let next = applied.last.ok_or_else(empty)?.index + 1;
        let payloads = log
            .read(next, u64::MAX, usize::MAX)
            .await?
            .into_iter()
            .map(|entry| Payload::split(entry).1);
        changes = map.read(|base| replay(base, payloads, apply))?;
        if map.applied().last != applied.last {
            return Err(io::Error::other(
                "this member still has a majority: make an ordinary backup",
            ));
        }
    }
    let given_up = |_| io::Error::other("the backup was given up");
    if berth_world::simulation().is_some() {
        // A simulation's seed must decide every order of events, so it uses no other thread.
        let mut batches = Vec::new();
        for_each_batch(&file, changes, |batch| {
            batches.push(batch);
            Ok(())
        })?;
        for batch in batches {
            output.send(batch).await.map_err(given_up)?;
        }
        return Ok(());
    }
    let send = move |batch| output.blocking_send(batch).map_err(given_up);
    tokio::task::spawn_blocking(move || for_each_batch(&file, changes, send)).await?
}

/// Gives `send` the snapshot's pairs and then `changes`, in batches of about [`BATCH_BYTES`].
fn for_each_batch(
    snapshot: &File,
    changes: BTreeMap<Vec<u8>, Option<Bytes>>,
    mut send: impl FnMut(Changes) -> io::Result<()>,
) -> io::Result<()> {
    let mut batch = Vec::new();
    let mut size_bytes = 0;
    let mut add = |key: Vec<u8>, value: Option<Vec<u8>>| {
        if size_bytes >= BATCH_BYTES {
            size_bytes = 0;
            send(std::mem::take(&mut batch))?;
        }
        size_bytes += 16 + key.len() + value.as_ref().map_or(0, Vec::len);
        batch.push((key, value));
        Ok(())
    };
    read_snapshot(snapshot, |key, value| add(key, Some(value)))?;
    changes.into_iter().try_for_each(|(key, value)| add(key, value.map(Vec::from)))?;
    send(batch)
}

/// What the commands in `payloads` would change.
fn replay(
    base: &dyn View,
    payloads: impl Iterator<Item = Payload>,
    apply: Apply,
) -> io::Result<BTreeMap<Vec<u8>, Option<Bytes>>> {
    let mut trial = Trial { base, changes: BTreeMap::new() };
    for payload in payloads {
        if let Payload::Commands(batch) = payload {
            batch.0.iter().try_for_each(|command| apply(&mut trial, command).map(drop))?;
        }
    }
    Ok(trial.changes)
}

/// Collects the changes of commands over `base`, which it leaves as it is.
struct Trial<'a> {
    base: &'a dyn View,
    changes: BTreeMap<Vec<u8>, Option<Bytes>>,
}

impl View for Trial<'_> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.changes.get(key).cloned().map_or_else(|| self.base.get(key), Ok)
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> io::Result<Vec<(Bytes, Bytes)>> {
        let changed = self.changes.range::<[u8], _>((Included(from.min(to)), Excluded(to)));
        let stored = self.base.scan(from, to, limit.saturating_add(changed.clone().count()))?;
        let mut merged: BTreeMap<_, _> =
            stored.into_iter().map(|(key, value)| (key, Some(value))).collect();
        merged.extend(changed.map(|(key, value)| (Bytes::copy_from_slice(key), value.clone())));
        Ok(merged.into_iter().filter_map(|(key, value)| Some((key, value?))).take(limit).collect())
    }
}

impl Txn for Trial<'_> {
    fn put(&mut self, key: Vec<u8>, value: Vec<u8>) {
        self.changes.insert(key, Some(value.into()));
    }

    fn delete(&mut self, key: Vec<u8>) {
        self.changes.insert(key, None);
    }
}
