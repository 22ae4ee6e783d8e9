//! The admin's work on the metadata servers themselves: members, upgrades, backups and restores.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_consensus::Changes;
use berth_metadata_state::{Action, Answer, Principal, answer};
use berth_protocol::backup::Frame;
use berth_protocol::metadata::Admin;
use berth_protocol::metadata::admin;
use berth_transport::check_address;
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::member::{Member, refusal};

const BACKUPS_MAX: usize = 4;
/// A frame that is not ready by then is asked for again, as a snapshot may take minutes.
const FRAME_WAIT: Duration = Duration::from_secs(1);
/// A backup whose client has asked for no frame in this long is given up.
const ABANDONED: Duration = Duration::from_secs(60);

/// The backups under way.
#[derive(Default)]
pub struct Backups(Mutex<HashMap<u64, Arc<tokio::sync::Mutex<Backup>>>>);

struct Backup {
    frames: mpsc::Receiver<Result<Frame>>,
    /// In case its answer is lost.
    last: Option<Frame>,
}

/// Gives the number of frames. The export may end well while its last batches are still here.
async fn relay(
    mut batches: mpsc::Receiver<Changes>,
    frames: &mpsc::Sender<Result<Frame>>,
    active: impl Fn() -> Result<FormatVersion>,
) -> Result<u64> {
    let mut number = 0;
    while let Some(batch) = batches.recv().await {
        let records =
            batch.into_iter().map(|(key, value)| (key.into(), value.map(Into::into))).collect();
        // It is read after the records were, so it is no older than they are.
        let version = if number == 0 { Some(active()?) } else { None };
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

impl Member {
    pub async fn administer(self: &Arc<Self>, who: &Principal, request: Admin) -> Answer {
        if *who != Principal::Admin {
            return Err(
                ErrorKind::Denied.because("only the admin's key may manage the metadata servers")
            );
        }
        match request {
            Admin::AddMember(admin::AddMember { address }) => {
                check_address(&address)?;
                self.consensus.add_member(&address).await.map(answer).map_err(refusal)
            }
            Admin::RemoveMember(admin::RemoveMember { address_or_id: named }) => {
                let chosen = |id, address: &str| named == address || named == format!("{id:016x}");
                self.consensus.remove_members(chosen).await.map(answer).map_err(refusal)
            }
            Admin::Backup(admin::Backup { id, frame, salvage }) => {
                self.backup_frame(id, frame, salvage).await.map(answer)
            }
            Admin::UpgradeStatus(admin::UpgradeStatus) => self.upgrade_status().await.map(answer),
            Admin::FinishUpgrade(admin::FinishUpgrade) => self.finish_upgrade().await.map(answer),
            Admin::AnnounceGateway(admin::AnnounceGateway { name, address, software }) => {
                self.gate.note_gateway(&name, address, software).map(answer)
            }
            Admin::BeginRestore(admin::BeginRestore { id }) => {
                self.propose_encoded(Action::BeginRestore(id)).await
            }
            Admin::Restore(admin::Restore { id, frame }) => {
                self.propose::<()>(Action::Restore { id, frame, leap: rand::random() }).await?;
                // A look at the state makes this member take the restored cluster's id.
                _ = self.peek(|_| Ok(()));
                Ok(answer(()))
            }
        }
    }

    async fn backup_frame(
        self: &Arc<Self>,
        id: u64,
        number: u64,
        salvage: bool,
    ) -> Result<Option<Frame>> {
        let lost = || {
            ErrorKind::Changed.because(
                "the leader changed during the backup, or it paused for too long: start again",
            )
        };
        let known = self.backups.0.lock().get(&id).cloned();
        let backup = match known {
            Some(backup) => backup,
            None if number == 0 => self.start_backup(id, salvage).await?,
            None => return Err(lost()),
        };
        let mut backup = backup.lock().await;
        if backup.last.as_ref().is_none_or(|last| last.number < number) {
            let Ok(next) = timeout(FRAME_WAIT, backup.frames.recv()).await else { return Ok(None) };
            backup.last = Some(next.ok_or_else(lost)??);
        }
        backup.last.clone().filter(|last| last.number == number).map(Some).ok_or_else(lost)
    }

    async fn start_backup(
        self: &Arc<Self>,
        id: u64,
        salvage: bool,
    ) -> Result<Arc<tokio::sync::Mutex<Backup>>> {
        if let Some(cause) = self.consensus.fenced() {
            return Err(ErrorKind::Invalid.because(format!(
                "this member has stopped serving, because {cause}: to salvage it all the same, \
                 stop the others, remove the file `fenced` from its --dir, and restart it"
            )));
        }
        if salvage {
            self.peek(|_| Ok(()))?
        } else {
            self.read(|_| Ok(())).await?
        };
        let (member, cluster) = (self.clone(), self.cluster_id()?);
        let ((sender, frames), mut backups) = (mpsc::channel(1), self.backups.0.lock());
        // Those that have sent their last frame are kept only to repeat it.
        backups.retain(|_, backup| {
            !backup
                .try_lock()
                .is_ok_and(|backup| backup.last.as_ref().is_some_and(|last| last.last_of.is_some()))
        });
        if backups.len() >= BACKUPS_MAX {
            return Err(ErrorKind::Busy.because(format!("{BACKUPS_MAX} backups are under way")));
        }
        tokio::spawn(async move {
            let (output, batches) = mpsc::channel(1);
            let active = || member.peek(|state| Ok(state.globals.version));
            let (exported, relayed) = tokio::join!(
                member.consensus.export(salvage, output),
                relay(batches, &sender, active)
            );
            let last = relayed.and_then(|number| {
                exported.map_err(|error| ErrorKind::Other.because(error.to_string()))?;
                Ok(Frame { number, records: Vec::new(), last_of: Some(cluster), version: None })
            });
            _ = sender.send_timeout(last, ABANDONED).await;
            tokio::time::sleep(ABANDONED).await;
            member.backups.0.lock().remove(&id);
        });
        Ok(backups.entry(id).or_insert(Arc::new(Backup { frames, last: None }.into())).clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_client_that_stalls_after_the_export_has_ended_gets_no_last_frame() {
        let ((output, batches), (frames, _unread)) = (mpsc::channel(2), mpsc::channel(1));
        for _ in 0..2 {
            output.send(Changes::default()).await.unwrap();
        }
        drop(output);
        let relayed = relay(batches, &frames, || Ok(FormatVersion::FIRST)).await;
        assert_eq!(relayed.unwrap_err().kind(), ErrorKind::Changed);
    }
}
