//! Records when each access key was last used. A request only notes its key in memory, and the
//! leader commits those notes in batches.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::record::Action;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::replicated::ReplicatedState;

/// A key that is in constant use is written this often.
const PRECISION_MS: u64 = 5 * 60_000;
const BATCH_KEYS: usize = 64;
const POLL: Duration = Duration::from_secs(1);
/// The rest between two batches, so that many keys at once take little of the log's time.
const REST: Duration = Duration::from_millis(100);

/// The generated ids of the keys whose use is still to be committed.
#[derive(Default)]
pub struct KeyUses(Mutex<BTreeSet<String>>);

impl KeyUses {
    /// Notes that a key is in use, unless the time that its record has is recent.
    pub fn note(&self, id: &str, recorded_unix_ms: Option<u64>) {
        if recorded_unix_ms.is_none_or(|then| berth_world::unix_ms().abs_diff(then) >= PRECISION_MS)
        {
            self.0.lock().insert(id.to_owned());
        }
    }

    /// A note that is lost with the lead is made again at the key's next request.
    pub async fn run(self: Arc<Self>, replicated: Arc<ReplicatedState>) {
        loop {
            let batch = self.take_batch();
            let pause = if batch.len() < BATCH_KEYS { POLL } else { REST };
            if !batch.is_empty()
                && replicated.leader_term().is_some()
                && let Err(error) = replicated.propose::<()>(Action::KeysUsed(batch)).await
            {
                tracing::debug!(%error, "the keys' last uses were not recorded");
            }
            sleep(pause).await;
        }
    }

    fn take_batch(&self) -> Vec<String> {
        let mut noted = self.0.lock();
        std::iter::from_fn(|| noted.pop_first()).take(BATCH_KEYS).collect()
    }
}
