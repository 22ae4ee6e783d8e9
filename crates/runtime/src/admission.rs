//! Bounds how many runs there are at once, in all and for one locker.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use berth_types::id::LockerId;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A kind of work, with permits of its own. A filter waits for the codecs of its input, so if both
/// drew on the same permits, filters could hold them all and wait for ever.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RunKind {
    /// Filters over what is read.
    Read,
    /// Work on one piece.
    Piece,
    /// Work on one piece, for a write that holds up its connection while it waits. The bytes of a
    /// write that has a `Piece` permit may be behind it there, so it must not wait for those
    /// permits.
    Inline,
}

/// The right to run one chain.
pub struct RunPermit(#[expect(dead_code)] [Option<OwnedSemaphorePermit>; 2]);

pub struct Admission {
    runs: usize,
    by_kind: [Arc<Semaphore>; 3],
    lockers: Mutex<HashMap<(RunKind, LockerId), Weak<Semaphore>>>,
}

impl Admission {
    pub fn new(runs: usize) -> Self {
        Self {
            runs,
            by_kind: [(); 3].map(|()| Semaphore::new(runs).into()),
            lockers: Mutex::default(),
        }
    }

    pub async fn admit(&self, kind: RunKind, locker: LockerId) -> RunPermit {
        let own = {
            let mut lockers = self.lockers.lock();
            lockers.get(&(kind, locker)).and_then(Weak::upgrade).unwrap_or_else(|| {
                let own = Arc::new(Semaphore::new(self.runs.div_ceil(4)));
                lockers.retain(|_, own| own.strong_count() > 0);
                lockers.insert((kind, locker), Arc::downgrade(&own));
                own
            })
        };
        let own = own.acquire_owned().await.ok();
        RunPermit([own, self.by_kind[kind as usize].clone().acquire_owned().await.ok()])
    }

    pub fn running(&self, kind: RunKind) -> usize {
        self.runs - self.by_kind[kind as usize].available_permits()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn one_locker_gets_a_quarter_of_a_lane_and_none_of_the_other() {
        let admission = Admission::new(8);
        let admit = |kind, locker| admission.admit(kind, LockerId(locker)).now_or_never();
        let mut permits: Vec<_> = (0..9).filter_map(|_| admit(RunKind::Read, 1)).collect();
        assert_eq!(permits.len(), 2);
        permits.extend((2..20).filter_map(|locker| admit(RunKind::Read, locker)));
        assert_eq!((permits.len(), admission.running(RunKind::Read)), (8, 8));
        assert!(admit(RunKind::Piece, 1).is_some());
        permits.clear();
        assert!(admit(RunKind::Read, 1).is_some());
    }
}
