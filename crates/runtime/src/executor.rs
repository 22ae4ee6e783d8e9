//! The threads that run functions. The locker that has had the least of them goes next, however
//! many runs it has, and the kernel puts the node's other threads before them all.
//!
//! A run that has long read nothing may be looping. Until it reads again it has a thread that gets
//! only idle time: at any ordinary priority it would still delay each wake-up of the I/O threads.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use async_task::{Runnable, Task};
use berth_types::id::LockerId;
use parking_lot::{Condvar, Mutex};

/// This niceness gives a tenth of the weight of an ordinary thread.
pub const NICENESS: i32 = 10;
/// How long a run that never waits keeps its thread.
pub const TURN: Duration = Duration::from_millis(4);

/// Two queues, each with its own threads: the ordinary one, and one for the stalled runs.
pub struct Executor([Arc<Shared>; 2]);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    work: Condvar,
    started: Condvar,
}

#[derive(Default)]
struct Queue {
    lockers: HashMap<LockerId, Account>,
    /// The `used` of the last locker served. A locker that was idle starts from here, so that it
    /// cannot save up time.
    clock: Duration,
    running: usize,
    ticking: bool,
    stopped: bool,
}

#[derive(Default)]
struct Account {
    ready: VecDeque<Runnable>,
    used: Duration,
}

impl Queue {
    fn next(&mut self) -> Option<(LockerId, Runnable)> {
        let clock = self.clock;
        self.lockers.retain(|_, account| !account.ready.is_empty() || account.used > clock);
        let ready = self.lockers.iter_mut().filter(|(_, account)| !account.ready.is_empty());
        let (locker, account) = ready.min_by_key(|(_, account)| account.used)?;
        self.clock = clock.max(account.used);
        Some((*locker, account.ready.pop_front()?))
    }

    fn account(&mut self, locker: LockerId) -> &mut Account {
        let account = self.lockers.entry(locker).or_default();
        account.used = account.used.max(self.clock);
        account
    }
}

impl Executor {
    /// Tasks use the timers of the present tokio runtime. `end_turns` must make them yield.
    pub fn new(
        threads: usize,
        end_turns: impl Fn() + Clone + Send + 'static,
    ) -> std::io::Result<Self> {
        let executor = Self(Default::default());
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        for (queue, is_stalled) in executor.0.iter().zip([false, true]) {
            for _ in 0..threads {
                let shared = queue.clone();
                let timers = tokio::runtime::Handle::current();
                thread("function").spawn(move || {
                    // On Linux these are the thread's own. A sandbox may forbid them.
                    _ = rustix::process::nice(NICENESS);
                    if is_stalled {
                        take_only_idle_time();
                    }
                    let _timers = timers.enter();
                    shared.serve();
                })?;
            }
            let shared = queue.clone();
            let end_turns = end_turns.clone();
            thread("function-turns").spawn(move || shared.tick(end_turns))?;
        }
        Ok(executor)
    }

    /// Dropping the task ends it. `stalled` chooses the queue for each of its turns.
    pub fn spawn<T: Send + 'static>(
        &self,
        locker: LockerId,
        stalled: Arc<AtomicBool>,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let queues = self.0.clone();
        let (runnable, task) = async_task::spawn(work, move |runnable| {
            let shared = &queues[usize::from(stalled.load(Relaxed))];
            shared.queue.lock().account(locker).ready.push_back(runnable);
            shared.work.notify_one();
        });
        runnable.schedule();
        task
    }
}

#[expect(unsafe_code)]
fn take_only_idle_time() {
    // SAFETY: the parameter is plain numbers, for which zeros are valid, and outlives the call.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_IDLE, &std::mem::zeroed()) };
}

impl Shared {
    fn serve(&self) {
        let mut queue = self.queue.lock();
        loop {
            let Some((locker, runnable)) = queue.next() else {
                if queue.stopped {
                    return;
                }
                self.work.wait(&mut queue);
                continue;
            };
            queue.running += 1;
            if !std::mem::replace(&mut queue.ticking, true) {
                self.started.notify_one();
            }
            let began = Instant::now();
            parking_lot::MutexGuard::unlocked(&mut queue, || runnable.run());
            queue.running -= 1;
            queue.account(locker).used += began.elapsed();
        }
    }

    fn tick(&self, end_turns: impl Fn()) {
        let mut queue = self.queue.lock();
        while !queue.stopped {
            if queue.ticking {
                parking_lot::MutexGuard::unlocked(&mut queue, || std::thread::sleep(TURN));
                end_turns();
                queue.ticking = queue.running > 0;
            } else {
                self.started.wait(&mut queue);
            }
        }
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        for shared in &self.0 {
            shared.queue.lock().stopped = true;
            shared.work.notify_all();
            shared.started.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lockers_get_even_time_whatever_their_runs_and_turns() {
        let mut queue = Queue::default();
        let ready = || async_task::spawn(async {}, |_| {}).0;
        // The first has eight runs with long turns, and the second has one with short turns.
        let turn_ms = [4, 1];
        let mut got_ms = [0u64; 2];
        for locker in [0, 0, 0, 0, 0, 0, 0, 0, 1] {
            queue.account(LockerId(locker)).ready.push_back(ready());
        }
        for _ in 0..1000 {
            let (locker, runnable) = queue.next().unwrap();
            let account = queue.account(locker);
            let index = locker.0 as usize;
            account.ready.push_back(runnable);
            account.used += Duration::from_millis(turn_ms[index]);
            got_ms[index] += turn_ms[index];
        }
        assert!(got_ms[0].abs_diff(got_ms[1]) <= 4, "{got_ms:?}");
    }
}
