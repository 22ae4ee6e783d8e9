//! Computes the MD5s of several large writes at once.
//!
//! One MD5 cannot use a processor's vector lanes, and takes a third of all the time of a large PUT.
//! Several can, for hardly more time than one. Only writes of one key to one bucket are put together,
//! so no tenant waits for another's turn on the threads, or pays for another's bytes.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use bytes::{Buf, Bytes};
use md5_many::{Md5Many, Md5State};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// The library is fast only for exactly so many lanes of one length, and then takes a little longer
/// for them all than for a single MD5. For five lanes it takes twenty times as long.
const FEW_LANES: usize = 8;
const LANES: usize = 16;
/// The most of each write that is hashed without yielding.
const STEP_BYTES: usize = 128 << 10;

/// The groups that have a write under way, by key and bucket.
pub struct Md5Groups {
    groups: Mutex<HashMap<(String, String), Weak<Group>>>,
    threads: usize,
}

#[derive(Default)]
struct Group {
    waiting: Mutex<VecDeque<Job>>,
    /// The write that holds this does the hashing for all.
    driver: tokio::sync::Mutex<()>,
}

struct Job {
    state: Md5State,
    rest: Bytes,
    done: oneshot::Sender<Md5State>,
}

/// One write's place in its group.
pub struct Md5Lane {
    group: Arc<Group>,
    threads: usize,
}

impl Md5Groups {
    /// For a gateway that runs on so many threads.
    pub fn new(threads: usize) -> Self {
        Self { groups: Mutex::default(), threads }
    }

    pub fn join(&self, key: &str, bucket: &str) -> Md5Lane {
        let mut groups = self.groups.lock();
        // Ended groups are cleared out when the map would otherwise grow.
        if groups.len() == groups.capacity() {
            groups.retain(|_, group| group.strong_count() > 0);
        }
        let known = groups.entry((key.into(), bucket.into())).or_default();
        let group = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&group);
        Md5Lane { group, threads: self.threads }
    }
}

impl Md5Lane {
    /// Whether the processor has the lanes, and the group more writes than there are threads. Until
    /// then each is done sooner by itself, while its bytes arrive.
    pub fn is_worth_it(&self) -> bool {
        Arc::strong_count(&self.group) > self.threads && Md5Many::new().lanes() >= FEW_LANES
    }

    /// Gives `state` as it is after `bytes`.
    pub async fn update(&self, state: Md5State, bytes: Bytes) -> Md5State {
        let (done, mut result) = oneshot::channel();
        self.group.waiting.lock().push_back(Job { state, rest: bytes, done });
        let _driver = tokio::select! {
            biased;
            Ok(state) = &mut result => return state,
            driver = self.group.driver.lock() => driver,
        };
        loop {
            if let Ok(state) = result.try_recv() {
                return state;
            }
            self.group.step();
            tokio::task::yield_now().await;
        }
    }
}

impl Group {
    /// Takes the first jobs a step further. Those that are not done then go to the back.
    fn step(&self) {
        let jobs: Vec<_> = {
            let mut waiting = self.waiting.lock();
            let count = waiting.len().min(LANES);
            waiting.drain(..count).filter(|job| !job.done.is_closed()).collect()
        };
        let step_bytes = jobs.iter().map(|job| job.rest.len()).fold(STEP_BYTES, usize::min);
        let lanes = match jobs.len() {
            count @ ..=1 => count,
            2..=FEW_LANES => FEW_LANES,
            _ => LANES,
        };
        // Spare lanes repeat a job, and their results are not used.
        let filled = || jobs.iter().cycle().take(lanes);
        let mut states: Vec<_> = filled().map(|job| job.state).collect();
        let inputs: Vec<_> = filled().map(|job| &job.rest[..step_bytes]).collect();
        Md5Many::new().update_many(&mut states, &inputs);
        for (mut job, state) in jobs.into_iter().zip(states) {
            job.rest.advance(step_bytes);
            if job.rest.is_empty() {
                _ = job.done.send(state);
            } else {
                self.waiting.lock().push_back(Job { state, ..job });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use md5::{Digest as _, Md5};

    use super::*;

    fn bytes(seed: usize, len: usize) -> Bytes {
        (0..len).map(|at| (at * (2 * seed + 7) + at / 251) as u8).collect()
    }

    #[tokio::test]
    async fn any_number_of_writes_of_any_lengths_get_the_md5_that_each_has_alone() {
        let groups = Md5Groups::new(1);
        let lens = [0, 1, 55, 63, 64, 65, 4096, STEP_BYTES - 1, STEP_BYTES, 2 * STEP_BYTES + 77];
        for count in 1..=LANES + 2 {
            let write = async |index: usize| {
                let lane = groups.join("key", "bucket");
                let mut state = Md5State::new();
                let mut expected = Md5::new();
                for piece in 0..3 {
                    let piece = bytes(index, lens[(count + 3 * index + 7 * piece) % lens.len()]);
                    expected.update(&piece);
                    state = lane.update(state, piece).await;
                }
                assert_eq!(state.finalize()[..], expected.finalize()[..], "{index} of {count}");
            };
            join_all((0..count).map(write)).await;
        }
    }

    #[tokio::test]
    async fn the_others_go_on_when_the_write_that_hashes_for_them_is_given_up() {
        let groups = Md5Groups::new(1);
        let [first, second] = [(); 2].map(|()| groups.join("key", "bucket"));
        assert!(!groups.join("other", "bucket").is_worth_it());
        let piece = bytes(0, 4 * STEP_BYTES);
        let mut driving = Box::pin(first.update(Md5State::new(), piece.clone()));
        let mut waiting = Box::pin(second.update(Md5State::new(), piece.clone()));
        assert!(driving.as_mut().now_or_never().is_none());
        assert!(waiting.as_mut().now_or_never().is_none());
        drop(driving);
        assert_eq!(waiting.await.finalize()[..], Md5::digest(&piece)[..]);
    }
}
