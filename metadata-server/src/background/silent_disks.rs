//! Takes silent disks out of service, which moves their slots to other disks.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::cluster::disks;
use berth_metadata_state::record::Action;
use tokio::time::{Instant, sleep};

use crate::disks::Liveness;
use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(500);

pub async fn run(replicated: Arc<ReplicatedState>, liveness: Arc<Liveness>) {
    loop {
        let fell_asleep = Instant::now();
        sleep(POLL).await;
        if fell_asleep.elapsed() > POLL * 3 {
            liveness.note_own_pause();
        }
        if replicated.leader_term().is_none_or(|term| liveness.is_new_leader(term)) {
            continue;
        }
        let disks = replicated.read_stale(|state| disks::all(state.cluster())).unwrap_or_default();
        let in_service = disks.iter().filter(|disk| disk.in_service).map(|disk| disk.entry.id);
        let silent: Vec<_> = in_service.filter(|id| liveness.if_up(*id).is_none()).collect();
        if !silent.is_empty()
            && replicated.propose::<()>(Action::OutOfService(silent.clone())).await.is_ok()
        {
            for disk in silent {
                tracing::warn!(%disk, "a disk is silent, and out of service");
            }
        }
    }
}
