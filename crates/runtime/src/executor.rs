//! The threads that run functions. The tenant that has had the least of them goes next, however
//! many lockers and runs it has, and then its locker that has had the least. The kernel puts the
//! node's other threads before them all.
//!
//! A module that has long read nothing may be looping. Until it reads again it has a thread that
//! gets only idle time: at any ordinary priority it would still delay each wake-up of the I/O
//! threads.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_task::{Runnable, Task};
use berth_types::id::LockerId;
use berth_types::tenant::{Payer, TenantId};
use parking_lot::{Condvar, Mutex};

/// This niceness gives a tenth of the weight of an ordinary thread.
pub const NICENESS: i32 = 10;
/// How long a run that never waits keeps its thread.
pub const TURN: Duration = Duration::from_millis(4);

/// Which threads a task's next turn is on.
#[derive(Clone, Copy)]
pub enum Priority {
    Ordinary,
    Idle,
}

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
    tenants: Accounts<TenantId, Accounts<Option<LockerId>, VecDeque<Runnable>>>,
    running: usize,
    ticking: bool,
    stopped: bool,
}

/// The time that each tenant has had, or each locker of one tenant, and their tasks.
struct Accounts<K, T> {
    by_key: HashMap<K, Account<T>>,
    /// The `used` of the last account served. One that was idle starts from here, so that it
    /// cannot save up time.
    clock: Duration,
}

#[derive(Default)]
struct Account<T> {
    tasks: T,
    ready: usize,
    used: Duration,
}

impl<K, T> Default for Accounts<K, T> {
    fn default() -> Self {
        Self { by_key: HashMap::new(), clock: Duration::ZERO }
    }
}

impl<K: Copy + Eq + Hash, T: Default> Accounts<K, T> {
    fn of(&mut self, key: K) -> &mut Account<T> {
        let account = self.by_key.entry(key).or_default();
        account.used = account.used.max(self.clock);
        account
    }

    /// Counts one more task as ready, and gives the place for it.
    fn push(&mut self, key: K) -> &mut T {
        let account = self.of(key);
        account.ready += 1;
        &mut account.tasks
    }

    /// Counts one task less in the account that is next, and gives the place to take it from.
    fn pop(&mut self) -> Option<(K, &mut T)> {
        let clock = self.clock;
        self.by_key.retain(|_, account| account.ready > 0 || account.used > clock);
        let ready = self.by_key.iter_mut().filter(|(_, account)| account.ready > 0);
        let (key, account) = ready.min_by_key(|(_, account)| account.used)?;
        self.clock = clock.max(account.used);
        account.ready -= 1;
        Some((*key, &mut account.tasks))
    }
}

impl Queue {
    fn push(&mut self, payer: Payer, runnable: Runnable) {
        self.tenants.push(payer.tenant).push(payer.locker).push_back(runnable);
    }

    fn next(&mut self) -> Option<(Payer, Runnable)> {
        let (tenant, lockers) = self.tenants.pop()?;
        let (locker, tasks) = lockers.pop()?;
        Some((Payer { locker, ..Payer::tenant(tenant) }, tasks.pop_front()?))
    }

    fn charge(&mut self, payer: Payer, time: Duration) {
        let tenant = self.tenants.of(payer.tenant);
        tenant.used += time;
        tenant.tasks.of(payer.locker).used += time;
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

    /// Dropping the task ends it. `on_ready` is called whenever it is ready for a turn.
    pub fn spawn<T: Send + 'static>(
        &self,
        payer: Payer,
        on_ready: impl Fn() -> Priority + Send + Sync + 'static,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Task<T> {
        let queues = self.0.clone();
        let (runnable, task) = async_task::spawn(work, move |runnable| {
            let shared = &queues[on_ready() as usize];
            shared.queue.lock().push(payer, runnable);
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
            let Some((payer, runnable)) = queue.next() else {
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
            queue.charge(payer, began.elapsed());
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
    use crate::admission::tests::payer;

    #[test]
    fn tenants_and_then_lockers_get_even_time_whatever_their_runs_and_turns() {
        let mut queue = Queue::default();
        let ready = || async_task::spawn(async {}, |_| {}).0;
        // The first locker has eight runs with long turns. The others have one with short turns.
        let turn_ms = [4, 1, 1];
        let mut got_ms = [0u64; 3];
        (0..8).for_each(|_| queue.push(payer("a", 0), ready()));
        queue.push(payer("a", 1), ready());
        queue.push(payer("b", 2), ready());
        for _ in 0..1000 {
            let (payer, runnable) = queue.next().unwrap();
            let index = payer.locker.unwrap().0 as usize;
            queue.push(payer, runnable);
            queue.charge(payer, Duration::from_millis(turn_ms[index]));
            got_ms[index] += turn_ms[index];
        }
        assert!(got_ms[0].abs_diff(got_ms[1]) <= 4, "{got_ms:?}");
        assert!((got_ms[0] + got_ms[1]).abs_diff(got_ms[2]) <= 4, "{got_ms:?}");
    }
}
