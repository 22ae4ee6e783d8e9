//! Moves a snapshot from the leader to a member, in chunks.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::task::JoinHandle;

use crate::error::{blocking, invalid};
use crate::network::message::{Reply, Request, unexpected_reply};
use crate::network::outbound::Peer;
use crate::storage::map::verify_snapshot;
use crate::storage::record::Ballot;
use crate::types::{Raft, Snapshot};

/// Small enough not to hold up a heartbeat on the same connection.
const CHUNK_BYTES: u64 = 1 << 20;
/// An install can take minutes, and no call should. The leader asks again after this long.
const INSTALL_POLL: Duration = Duration::from_secs(1);

/// Returns the member's vote once it has installed the snapshot, or has turned the leader down.
pub(crate) async fn send(peer: &Peer, ballot: Ballot, file: File) -> io::Result<Ballot> {
    let transfer = rand::random();
    let size_bytes = file.metadata()?.len();
    let file = Arc::new(file);
    for offset in (0..size_bytes).step_by(CHUNK_BYTES as usize) {
        let file = file.clone();
        let bytes = blocking(move || {
            let mut bytes = vec![0; CHUNK_BYTES.min(size_bytes - offset) as usize];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes)
        });
        let chunk = Request::Chunk { transfer, offset, bytes: bytes.await? };
        let Reply::Received = peer.call(chunk).await? else { return Err(unexpected_reply()) };
    }
    loop {
        match peer.call(Request::Install { transfer, ballot }).await? {
            Reply::Installing => {}
            Reply::Installed(ballot) => return Ok(ballot),
            _ => return Err(unexpected_reply()),
        }
    }
}

/// Takes in one snapshot at a time.
pub(crate) struct Receiver {
    path: PathBuf,
    incoming: Mutex<Option<(u64, Incoming)>>,
}

enum Incoming {
    Arriving { file: Arc<File>, size_bytes: u64 },
    Installing(JoinHandle<io::Result<Ballot>>),
}

impl Receiver {
    pub fn new(path: PathBuf) -> Self {
        Self { path, incoming: Mutex::default() }
    }

    pub async fn chunk(&self, transfer: u64, offset: u64, bytes: Vec<u8>) -> io::Result<Reply> {
        let mut incoming = self.incoming.lock().await;
        if matches!(&*incoming, Some((_, Incoming::Installing(task))) if !task.is_finished()) {
            return Err(io::Error::other("an earlier snapshot is being installed"));
        }
        if offset == 0 {
            let path = self.path.clone();
            // The file has no name, so an abandoned transfer leaves nothing behind.
            let file = blocking(move || {
                let mut options = File::options();
                let file =
                    options.read(true).write(true).create(true).truncate(true).open(&path)?;
                fs::remove_file(&path).map(|()| Arc::new(file))
            });
            *incoming = Some((transfer, Incoming::Arriving { file: file.await?, size_bytes: 0 }));
        }
        match &mut *incoming {
            Some((current, Incoming::Arriving { file, size_bytes }))
                if *current == transfer && offset <= *size_bytes =>
            {
                let file = file.clone();
                let end = offset + bytes.len() as u64;
                let path = self.path.clone();
                let written = blocking(move || {
                    berth_world::claim_space(&path, bytes.len())?;
                    file.write_all_at(&bytes, offset)
                });
                if let Err(error) = written.await {
                    // What has arrived may hold the last of the room. The leader will start over.
                    *incoming = None;
                    tracing::warn!(%error, "cannot receive the leader's snapshot");
                    return Err(error);
                }
                *size_bytes = end.max(*size_bytes);
                Ok(Reply::Received)
            }
            _ => Err(invalid("a snapshot chunk is out of order")),
        }
    }

    pub async fn install(&self, raft: &Raft, transfer: u64, ballot: Ballot) -> io::Result<Reply> {
        let mut incoming = self.incoming.lock().await;
        let Some((_, state)) = incoming.as_mut().filter(|(current, _)| *current == transfer) else {
            return Err(invalid("no such snapshot has arrived"));
        };
        let task = match state {
            Incoming::Installing(task) => task,
            Incoming::Arriving { file, .. } => {
                let task = tokio::spawn(install(raft.clone(), ballot, file.try_clone()?));
                *state = Incoming::Installing(task);
                return Ok(Reply::Installing);
            }
        };
        let Ok(outcome) = tokio::time::timeout(INSTALL_POLL, task).await else {
            return Ok(Reply::Installing);
        };
        *incoming = None;
        outcome?.map(Reply::Installed)
    }
}

/// Reads all of a snapshot, as a member does before it installs one.
pub fn check_snapshot(file: &File) -> io::Result<()> {
    verify_snapshot(file)?.meta().map(drop)
}

async fn install(raft: Raft, ballot: Ballot, file: File) -> io::Result<Ballot> {
    // Damage found now fails this transfer. Found later by the map, it would stop the member.
    let verified = move || Ok(Snapshot { meta: verify_snapshot(&file)?.meta()?, snapshot: file });
    let installed = raft.install_full_snapshot(ballot.into(), blocking(verified).await?).await;
    Ok(installed.map_err(io::Error::other)?.vote.into())
}
