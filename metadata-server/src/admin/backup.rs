//! Exports the state for a backup. The client fetches it one frame at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_consensus::Changes;
use berth_protocol::backup::Frame;
use berth_protocol::metadata::admin::Backup;
use berth_types::id::ClusterId;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use crate::replicated::ReplicatedState;

const BACKUPS_MAX: usize = 4;
/// A frame that is not ready by then is asked for again, as a Raft snapshot may take minutes.
const FRAME_WAIT: Duration = Duration::from_secs(1);
/// A backup whose client has asked for no frame in this long is given up.
const ABANDONED: Duration = Duration::from_secs(60);

pub struct Backups {
    replicated: Arc<ReplicatedState>,
    /// By the id that the client gave each.
    under_way: Mutex<HashMap<u64, SharedExport>>,
}

type SharedExport = Arc<tokio::sync::Mutex<Export>>;

/// The receiving end of one backup's frames.
struct Export {
    frames: mpsc::Receiver<Result<Frame>>,
    /// The frame that was sent last, in case the client asks for it again.
    last_sent: Option<Frame>,
}

impl Export {
    fn has_ended(&self) -> bool {
        self.last_sent.as_ref().is_some_and(|frame| frame.last_of.is_some())
    }
}

impl Backups {
    pub fn new(replicated: Arc<ReplicatedState>) -> Self {
        Self { replicated, under_way: Mutex::default() }
    }

    /// The frame that is asked for, or `None` if it is not ready. Frame 0 starts the backup.
    pub async fn frame(self: &Arc<Self>, request: Backup) -> Result<Option<Frame>> {
        let Backup { id, frame: number, salvage } = request;
        let lost = || {
            ErrorKind::Changed.because(
                "the leader changed during the backup, or it paused for too long: start again",
            )
        };
        let known = self.under_way.lock().get(&id).cloned();
        let export = match known {
            Some(export) => export,
            None if number == 0 => self.start(id, salvage).await?,
            None => return Err(lost()),
        };
        let mut export = export.lock().await;
        if export.last_sent.as_ref().is_none_or(|last| last.number < number) {
            let Ok(next) = timeout(FRAME_WAIT, export.frames.recv()).await else { return Ok(None) };
            export.last_sent = Some(next.ok_or_else(lost)??);
        }
        export.last_sent.clone().filter(|last| last.number == number).map(Some).ok_or_else(lost)
    }

    async fn start(self: &Arc<Self>, id: u64, salvage: bool) -> Result<SharedExport> {
        if let Some(cause) = self.replicated.consensus().fenced() {
            return Err(ErrorKind::Invalid.because(format!(
                "this member has stopped serving, because {cause}: to salvage it all the same, \
                 stop the others, remove the file `fenced` from its --dir, and restart it"
            )));
        }
        // Either read refuses a state that is only half restored.
        if salvage {
            self.replicated.read_stale(|_| Ok(()))?;
        } else {
            self.replicated.catch_up().await?;
        }
        let cluster = self.replicated.cluster_id()?;

        let mut under_way = self.under_way.lock();
        // One that has ended is kept only to repeat its last frame, so it makes way for a new one.
        under_way.retain(|_, export| !export.try_lock().is_ok_and(|export| export.has_ended()));
        if under_way.len() >= BACKUPS_MAX {
            return Err(ErrorKind::Busy.because(format!("{BACKUPS_MAX} backups are under way")));
        }
        let (sender, frames) = mpsc::channel(1);
        let backups = self.clone();
        tokio::spawn(async move {
            send_frames(&backups.replicated, cluster, salvage, &sender).await;
            sleep(ABANDONED).await;
            backups.under_way.lock().remove(&id);
        });
        let export = Arc::new(Export { frames, last_sent: None }.into());
        Ok(under_way.entry(id).or_insert(export).clone())
    }
}

/// Sends all of the state, and then either a last frame that names the cluster, or an error.
async fn send_frames(
    replicated: &ReplicatedState,
    cluster: ClusterId,
    salvage: bool,
    frames: &mpsc::Sender<Result<Frame>>,
) {
    let (output, batches) = mpsc::channel(1);
    let active_version = || replicated.read_stale(|state| Ok(state.globals().format_version));
    let (exported, relayed) = tokio::join!(
        replicated.consensus().export(salvage, output),
        relay(batches, frames, active_version)
    );
    let last = relayed.and_then(|number| {
        exported.map_err(|error| ErrorKind::Other.because(error.to_string()))?;
        Ok(Frame { number, records: Vec::new(), last_of: Some(cluster), version: None })
    });
    _ = frames.send_timeout(last, ABANDONED).await;
}

/// Sends each batch of records as a frame, and returns how many it sent. It can fail after the
/// export has ended well, as the export's last batches may still be waiting here.
async fn relay(
    mut batches: mpsc::Receiver<Changes>,
    frames: &mpsc::Sender<Result<Frame>>,
    active_version: impl Fn() -> Result<FormatVersion>,
) -> Result<u64> {
    let mut number = 0;
    while let Some(batch) = batches.recv().await {
        let records =
            batch.into_iter().map(|(key, value)| (key.into(), value.map(Into::into))).collect();
        // The version is read after the records were, so it is no older than they are.
        let version = if number == 0 { Some(active_version()?) } else { None };
        let version = version.filter(|version| *version > FormatVersion::FIRST);
        let frame = Frame { number, records, last_of: None, version };
        let sent = frames.send_timeout(Ok(frame), ABANDONED);
        sent.await.map_err(|_| {
            ErrorKind::Changed.because("the backup paused for too long: start again")
        })?;
        number += 1;
    }
    Ok(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_that_stalls_after_the_export_has_ended_gets_no_last_frame() {
        let (output, batches) = mpsc::channel(2);
        let (frames, _unread) = mpsc::channel(1);
        for _ in 0..2 {
            output.send(Changes::default()).await.unwrap();
        }
        drop(output);
        let relayed = relay(batches, &frames, || Ok(FormatVersion::FIRST)).await;
        assert_eq!(relayed.unwrap_err().kind(), ErrorKind::Changed);
    }
}
