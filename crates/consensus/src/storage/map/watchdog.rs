//! Stops the member when a call to sled does not return.
//!
//! If one of sled's own threads fails to write, a call may wait for that write for ever, even once
//! the volume has room again. The caller cannot notice, so a thread does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;
use std::{io, thread};

use crate::error::Fault;
use crate::volume;

const POLL: Duration = Duration::from_millis(500);
/// A call is given up after this long if sled is known to have failed, or the volume is full.
const SUSPECT_AFTER: Duration = Duration::from_secs(5);
/// A read or a write is given up after this long in any case.
const STUCK_AFTER: Duration = Duration::from_secs(120);

/// Its thread ends when it is dropped.
pub(super) struct Watchdog {
    /// Opening has no time limit of its own, as it takes longer the more sled holds.
    pub opening: Calls,
    pub reads: Calls,
    pub writes: Calls,
}

/// The calls of one kind. They are stalled while some are under way and none ends.
pub(super) struct Calls {
    begun: AtomicU64,
    ended: AtomicU64,
    stuck_after: Duration,
}

impl Calls {
    fn new(stuck_after: Duration) -> Self {
        Self { begun: 0.into(), ended: 0.into(), stuck_after }
    }

    pub fn watch<T>(&self, call: impl FnOnce() -> T) -> T {
        self.begun.fetch_add(1, Relaxed);
        let outcome = call();
        self.ended.fetch_add(1, Relaxed);
        outcome
    }
}

/// What the thread remembers of one kind of calls.
#[derive(Default)]
struct Stall {
    ended: u64,
    /// This counts polls, so that a pause of the process does not count.
    lasted: Duration,
}

impl Stall {
    fn poll(&mut self, calls: &Calls) -> Duration {
        let begun = calls.begun.load(Relaxed);
        let ended = calls.ended.load(Relaxed);
        let is_stalled = ended == self.ended && begun > ended;
        self.ended = ended;
        self.lasted = if is_stalled { self.lasted + POLL } else { Duration::ZERO };
        self.lasted
    }
}

impl Watchdog {
    /// Watches the sled that is opened with `config`.
    pub fn start(config: sled::Config, fault: Fault) -> io::Result<Arc<Self>> {
        Self::start_with(STUCK_AFTER, config, fault)
    }

    fn start_with(
        stuck_after: Duration,
        config: sled::Config,
        fault: Fault,
    ) -> io::Result<Arc<Self>> {
        let watchdog = Arc::new(Self {
            opening: Calls::new(Duration::MAX),
            reads: Calls::new(stuck_after),
            writes: Calls::new(stuck_after),
        });
        let watched = Arc::downgrade(&watchdog);
        thread::Builder::new().name("sled-watchdog".into()).spawn(move || {
            if let Some(cause) = until_stuck(&watched, &config) {
                fault.raise(format_args!("sled is stuck: {cause}"));
            }
        })?;
        Ok(watchdog)
    }
}

/// Gives the cause once a call is stuck, or `None` once the watchdog is dropped.
fn until_stuck(watchdog: &Weak<Watchdog>, config: &sled::Config) -> Option<String> {
    let mut stalls: [Stall; 3] = Default::default();
    loop {
        thread::sleep(POLL);
        let watchdog = watchdog.upgrade()?;
        let kinds = [&watchdog.opening, &watchdog.reads, &watchdog.writes];
        for (stall, calls) in stalls.iter_mut().zip(kinds) {
            let lasted = stall.poll(calls);
            if lasted >= SUSPECT_AFTER {
                if let Err(error) = config.global_error() {
                    return Some(error.to_string());
                }
                if volume::is_full(&config.get_path()) {
                    return Some("it has no room to write".into());
                }
            }
            if lasted >= calls.stuck_after {
                return Some(format!("a call has not returned in {} s", lasted.as_secs()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn only_a_call_that_does_not_end_is_a_stall() {
        let calls = Calls::new(STUCK_AFTER);
        let mut stall = Stall::default();
        assert_eq!(stall.poll(&calls), Duration::ZERO);
        calls.watch(|| {
            assert_eq!([stall.poll(&calls), stall.poll(&calls)], [POLL, 2 * POLL]);
            calls.watch(|| ());
            assert_eq!(stall.poll(&calls), Duration::ZERO);
        });
        assert_eq!([stall.poll(&calls), stall.poll(&calls)], [Duration::ZERO; 2]);
    }

    #[tokio::test]
    async fn a_flush_that_waits_for_a_failed_write_stops_the_member() {
        let dir = tempfile::TempDir::new().unwrap();
        let config = sled::Config::new().path(dir.path());
        let fault = Fault::default();
        let watchdog = Watchdog::start_with(2 * POLL, config.clone(), fault.clone()).unwrap();
        let sled = config.open().unwrap();
        // sled keeps a large page in a file of its own there.
        fs::remove_dir(dir.path().join("blobs")).unwrap();
        let has_failed = sled.insert("key", vec![7; 1 << 20]).is_err();
        thread::spawn(move || watchdog.writes.watch(|| sled.flush()));
        assert!(has_failed);
        assert!(fault.raised().await.starts_with("sled is stuck"));
    }
}
