//! A cluster whose command appends a value to a numbered list.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_consensus::{
    Apply, Config, Consensus, Error, MAX_MESSAGE_BYTES, Software, Transport, Txn, View,
};
use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use parking_lot::Mutex;
use tempfile::TempDir;

pub fn item_key(number: u64) -> Vec<u8> {
    [&b"item/"[..], &number.to_be_bytes()].concat()
}

pub fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes.try_into().unwrap())
}

pub fn count(view: &dyn View) -> u64 {
    view.get(b"count").unwrap().map_or(0, |bytes| number(&bytes))
}

/// Answers with the item's number.
pub fn append(txn: &mut dyn Txn, command: &[u8]) -> io::Result<Vec<u8>> {
    if command == b"fail" {
        return Err(io::Error::other("told to fail"));
    }
    let number = count(txn);
    txn.put(item_key(number), command.into());
    txn.put(b"count".into(), (number + 1).to_be_bytes().into());
    Ok(number.to_be_bytes().into())
}

pub fn items(member: &Consensus) -> Vec<Bytes> {
    member.read(|view| {
        let pairs = view.scan(b"item/", b"item0", usize::MAX).unwrap();
        assert_eq!(pairs.len() as u64, count(view), "half a command is visible");
        pairs.into_iter().map(|(_, value)| value).collect()
    })
}

/// Polls until `probe` has something.
pub async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(40);
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

#[derive(Default)]
pub struct Wires {
    pub members: BTreeMap<usize, Arc<Consensus>>,
    /// Sender and receiver. A cut wire loses requests and answers alike.
    pub cut: BTreeSet<(usize, usize)>,
    /// Caller and callee. These calls are refused, while those the other way are answered.
    pub refused: BTreeSet<(usize, usize)>,
    /// Members that sent a request into a cut wire.
    pub lost_from: BTreeSet<usize>,
    /// By receiver, running or not.
    pub calls: BTreeMap<usize, u64>,
    /// The longest message that each member accepted.
    pub accepted: BTreeMap<usize, Bytes>,
}

struct Port {
    own: usize,
    wires: Arc<Mutex<Wires>>,
}

impl Transport for Port {
    fn call(&self, address: &str, message: Bytes) -> BoxFuture<'static, io::Result<Bytes>> {
        assert!(message.len() <= MAX_MESSAGE_BYTES);
        let from = self.own;
        let to = address.parse().unwrap();
        let wires = self.wires.clone();
        Box::pin(async move {
            let is_cut = |from, to| wires.lock().cut.contains(&(from, to));
            if is_cut(from, to) {
                wires.lock().lost_from.insert(from);
                return std::future::pending().await;
            }
            if wires.lock().refused.contains(&(from, to)) {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            *wires.lock().calls.entry(to).or_default() += 1;
            let member = wires.lock().members.get(&to).cloned();
            let answer =
                member.ok_or(io::ErrorKind::ConnectionRefused)?.handle(message.clone()).await?;
            if wires.lock().accepted.get(&to).is_none_or(|longest| longest.len() < message.len()) {
                wires.lock().accepted.insert(to, message);
            }
            if is_cut(to, from) { std::future::pending().await } else { Ok(answer) }
        })
    }
}

pub struct Cluster {
    root: PathBuf,
    size: usize,
    pub snapshot_after_commands: u64,
    pub cache_bytes: u64,
    pub wires: Arc<Mutex<Wires>>,
    temporary: Option<TempDir>,
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let members = std::mem::take(&mut self.wires.lock().members);
        drop(members);
    }
}

impl Cluster {
    pub fn stopped_in(root: &Path, size: usize) -> Self {
        Self {
            root: root.into(),
            size,
            snapshot_after_commands: 50,
            cache_bytes: 1 << 20,
            wires: Arc::default(),
            temporary: None,
        }
    }

    pub fn stopped(size: usize) -> Self {
        let dir = TempDir::new().unwrap();
        let mut cluster = Self::stopped_in(dir.path(), size);
        cluster.temporary = Some(dir);
        cluster
    }

    pub async fn running(size: usize) -> Self {
        let cluster = Self::stopped(size);
        cluster.start_all().await;
        cluster
    }

    pub fn dir(&self, index: usize) -> PathBuf {
        self.root.join(index.to_string())
    }

    pub fn config(&self, index: usize) -> Config {
        Config {
            dir: self.dir(index),
            address: index.to_string(),
            peers: (0..self.size).map(|peer| peer.to_string()).collect(),
            snapshot_after_commands: self.snapshot_after_commands,
            cache_bytes: self.cache_bytes,
            software: Software { release: None, supports: 2 },
        }
    }

    pub async fn start_with(&self, index: usize, config: Config) -> Result<(), Error> {
        self.start_applying(index, config, append).await
    }

    pub async fn start_applying(
        &self,
        index: usize,
        config: Config,
        apply: Apply,
    ) -> Result<(), Error> {
        let port = Arc::new(Port { own: index, wires: self.wires.clone() });
        let member = Consensus::start(config, apply, port).await?;
        self.wires.lock().members.insert(index, Arc::new(member));
        Ok(())
    }

    pub async fn start(&self, index: usize) -> Result<(), Error> {
        self.start_with(index, self.config(index)).await
    }

    pub async fn start_all(&self) {
        for started in join_all((0..self.size).map(|index| self.start(index))).await {
            started.unwrap();
        }
    }

    pub async fn stop(&self, index: usize) {
        let member = self.wires.lock().members.remove(&index).unwrap();
        member.shutdown().await;
    }

    pub async fn stop_all(&self) {
        join_all((0..self.size).map(|index| self.stop(index))).await;
    }

    pub fn member(&self, index: usize) -> Arc<Consensus> {
        self.wires.lock().members[&index].clone()
    }

    fn members(&self) -> BTreeMap<usize, Arc<Consensus>> {
        self.wires.lock().members.clone()
    }

    pub fn isolate(&self, index: usize) {
        let wires = (0..self.size).flat_map(|other| [(index, other), (other, index)]);
        self.wires.lock().cut.extend(wires);
    }

    pub async fn wait_for_calls(&self, to: usize, count: u64) {
        let calls = || self.wires.lock().calls.get(&to).copied().unwrap_or(0);
        let target = calls() + count;
        until("calls", async || (calls() >= target).then_some(())).await;
    }

    pub fn heal(&self) {
        let mut wires = self.wires.lock();
        wires.cut.clear();
        wires.refused.clear();
    }

    /// The member that passes a read barrier.
    pub async fn leader(&self) -> usize {
        until("a leader", async || {
            let members = self.members().into_iter();
            let (index, member) = members.max_by_key(|(_, member)| member.leader_term())?;
            member.read_barrier().await.ok().map(|()| index)
        })
        .await
    }

    /// Has the lead handed over until member `wanted` has it.
    pub async fn make_lead(&self, wanted: usize) {
        until("the wanted leader", async || {
            let leader = self.leader().await;
            if leader == wanted {
                return Some(());
            }
            // Of the others, only one that is not leaving is handed the lead.
            let mut others = self.members();
            others.retain(|index, _| *index != wanted);
            for (_, follower) in others.iter().filter(|(index, _)| **index != leader) {
                follower.leave().await;
            }
            others[&leader].leave().await;
            None
        })
        .await;
    }

    /// Appends `count` items at once, each until it is answered, and returns them by number.
    pub async fn write(&self, count: u64, size_bytes: usize) -> BTreeMap<u64, Bytes> {
        self.leader().await;
        let writes = (0..count).map(|item| async move {
            let mut value = item.to_be_bytes().to_vec();
            value.resize(size_bytes, 7);
            let propose = async || {
                let leader = self.members().into_values().max_by_key(|m| m.leader_term())?;
                leader.propose(value.clone()).await.ok()
            };
            (number(&until("a commit", propose).await), value.into())
        });
        join_all(writes).await.into_iter().collect()
    }

    /// Writes until the leader has purged the entries that it had on entry.
    pub async fn write_past_a_purge(&self) -> BTreeMap<u64, Bytes> {
        let applied_index = self.member(self.leader().await).status().applied_index;
        let mut written = BTreeMap::new();
        until("a purge", async || {
            written.extend(self.write(20, 16).await);
            let members = self.members();
            let mut purged = members.values().map(|member| member.status().purged_index);
            purged.all(|index| index > applied_index + 1).then_some(())
        })
        .await;
        written
    }

    /// Waits until every running member has the leader's items, which must include `answered`.
    pub async fn assert_all_hold(&self, answered: &BTreeMap<u64, Bytes>) {
        let expected = items(&self.member(self.leader().await));
        for (number, value) in answered {
            assert!(expected.get(*number as usize) == Some(value), "item {number} is lost");
        }
        for member in self.members().values() {
            let caught_up = async || (member.read(count) >= expected.len() as u64).then_some(());
            until("a member to catch up", caught_up).await;
            assert!(items(member)[..expected.len()] == expected, "the members differ");
        }
    }
}
