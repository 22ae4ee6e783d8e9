//! Shares the time of a runtime's threads.
//!
//! tokio runs tasks in the order in which they become ready, so a tenant with a thousand tasks gets
//! a thousand times the share of one with a single task. Here each poll of a metered task is timed
//! and charged to its payer. A task whose tenant is ahead is set aside instead of being polled.
//! Those are woken in fair order, a short round at a time, and between rounds the runtime looks at
//! its sockets and runs its other tasks.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::AcqRel, Ordering::Acquire, Ordering::Release};
use std::task::{Context, Poll, Waker};

use berth_types::tenant::{Payer, TenantId};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::order::{FloorPrice, Order, account};
use crate::presence::Presence;

/// The microseconds of work that one round wakes for each thread. A tenant may also run this far
/// ahead of the others without waiting.
const SLICE_US: u64 = 200;
/// Once this many slices have been spent since the last round, every task waits for the next.
const ROUND_SLICES_MAX: u64 = 5;
/// Time counts against a tenant up to this many microseconds.
const LEAD_MAX_US: u64 = 20_000;
/// A tenant counts as a neighbour for this many seconds after its last poll.
const STAY_S: f64 = 5.0;
/// The microseconds that a reserved request and a reserved MiB may take ahead of other work. That
/// is several times what either needs, so that the floor also holds on a slow processor.
const FLOOR_PRICE: FloorPrice = FloorPrice { request: 500.0, mebibyte: 10_000.0 };

/// The states of a task's ticket.
const READY: u8 = 0;
const SET_ASIDE: u8 = 1;
const WOKEN: u8 = 2;

/// The time of one runtime's threads. Clones share it.
#[derive(Clone)]
pub struct Cpu(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    started: Instant,
    /// The microseconds of work that one round wakes.
    round_us: u64,
}

struct State {
    order: Order<SetAside>,
    presence: Presence,
    /// The microseconds that tasks have taken without waiting, since the last round.
    spent_us: u64,
    has_dispatcher: bool,
}

/// A task that waits for its round.
struct SetAside {
    ticket: Arc<AtomicU8>,
    waker: Waker,
    expected_us: u64,
}

/// Says who pays for some tasks. Clones share the payer.
#[derive(Clone)]
pub struct Meter(Arc<MeterState>);

struct MeterState {
    cpu: Cpu,
    payer: Mutex<Payer>,
}

pin_project_lite::pin_project! {
    /// A future whose polls are charged to a [`Meter`]. It should be the whole of its task.
    pub struct Metered<F> {
        #[pin]
        future: F,
        meter: Meter,
        // It is made when the task is first set aside.
        ticket: Option<Arc<AtomicU8>>,
        last_poll_us: u64,
    }
}

/// What becomes of a poll.
enum Verdict {
    /// Nobody shares the threads, so it need not even be timed.
    Free,
    /// It is timed. So many microseconds have been charged for it already.
    Timed {
        prepaid_us: u64,
    },
    Wait,
}

impl Cpu {
    /// Shares the threads of the current runtime.
    pub fn new() -> Self {
        let threads = tokio::runtime::Handle::current().metrics().num_workers() as u64;
        let state = State {
            order: Order::new(FLOOR_PRICE, LEAD_MAX_US),
            presence: Presence::new(STAY_S),
            spent_us: 0,
            has_dispatcher: false,
        };
        let round_us = SLICE_US * threads;
        Self(Arc::new(Shared { state: Mutex::new(state), started: Instant::now(), round_us }))
    }

    /// A meter that charges `payer`, until it is told another.
    pub fn meter(&self, payer: Payer) -> Meter {
        Meter(Arc::new(MeterState { cpu: self.clone(), payer: Mutex::new(payer) }))
    }

    fn seconds(&self, at: Instant) -> f64 {
        at.saturating_duration_since(self.0.started).as_secs_f64()
    }

    /// Lets a task be polled now, or keeps what `set_aside` gives until its round.
    fn judge(&self, payer: &Payer, at: Instant, set_aside: impl FnOnce() -> SetAside) -> Verdict {
        let now = self.seconds(at);
        let mut state = self.0.state.lock();
        state.presence.note(payer.tenant, now);
        if !state.presence.is_shared(now) {
            return Verdict::Free;
        }
        let standing = state.order.arrive(payer, now);
        let by_floor = standing.is_due && standing.locker.waiting == 0;
        let by_share = standing.tenant.waiting == 0 && state.order.lead(payer.tenant) < SLICE_US;
        if (by_floor || by_share) && state.spent_us < ROUND_SLICES_MAX * self.0.round_us {
            return Verdict::Timed { prepaid_us: 0 };
        }
        state.order.push(account(payer), set_aside());
        if !std::mem::replace(&mut state.has_dispatcher, true) {
            drop(state);
            tokio::spawn(self.clone().dispatch());
        }
        Verdict::Wait
    }

    fn charge(&self, payer: &Payer, cost_us: u64) {
        let mut state = self.0.state.lock();
        state.order.charge(account(payer), cost_us, 0);
        state.spent_us += cost_us;
    }

    /// Runs rounds until no task is set aside.
    async fn dispatch(self) {
        loop {
            // This returns once the thread has run out of tasks, and has polled the sockets.
            tokio::task::yield_now().await;
            let round = self.next_round();
            if round.is_empty() {
                return;
            }
            for task in round {
                task.ticket.store(WOKEN, Release);
                task.waker.wake();
            }
        }
    }

    /// Lockers that are short of their floors come first. The others always get a quarter of a
    /// round, so that no floor starves them.
    fn next_round(&self) -> Vec<SetAside> {
        let now = self.seconds(Instant::now());
        let round_us = self.0.round_us;
        let mut state = self.0.state.lock();
        let order = &mut state.order;
        let mut round = Vec::new();
        let mut planned_us = 0;
        while planned_us < round_us
            && let Some((account, task)) = order.pop_due(now, |_, _| true)
        {
            order.charge(account, task.expected_us, 0);
            planned_us += task.expected_us;
            round.push(task);
        }
        planned_us = planned_us.min(round_us * 3 / 4);
        while planned_us < round_us
            && let Some((account, task)) = order.pop(|_, _| true)
        {
            order.charge(account, task.expected_us, 0);
            planned_us += task.expected_us;
            round.push(task);
        }
        state.spent_us = 0;
        state.has_dispatcher = !round.is_empty();
        round
    }
}

impl Default for Cpu {
    fn default() -> Self {
        Self::new()
    }
}

impl Meter {
    /// Has `payer` pay from now on. The cluster's own work is never held back.
    pub fn charge_to(&self, payer: Payer) {
        *self.0.payer.lock() = payer;
    }

    /// Who pays at present.
    pub fn payer(&self) -> Payer {
        *self.0.payer.lock()
    }

    /// Has the payer pay for `future`. No poll is cut short, so long work in it must yield.
    pub fn run<F: Future>(&self, future: F) -> Metered<F> {
        /// What a task's first poll is expected to take.
        const FIRST_POLL_US: u64 = 20;
        Metered { future, meter: self.clone(), ticket: None, last_poll_us: FIRST_POLL_US }
    }
}

impl<F: Future> Future for Metered<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let cpu = &this.meter.0.cpu;
        let payer = this.meter.payer();
        if payer.tenant == TenantId::CLUSTER {
            return this.future.poll(context);
        }
        let began = Instant::now();
        let ticket = this.ticket.as_ref().map(|ticket| {
            ticket.compare_exchange(WOKEN, READY, AcqRel, Acquire).unwrap_or_else(|state| state)
        });
        let verdict = match ticket {
            Some(SET_ASIDE) => Verdict::Wait,
            Some(WOKEN) => Verdict::Timed { prepaid_us: *this.last_poll_us },
            _ => cpu.judge(&payer, began, || {
                let ticket = this.ticket.get_or_insert_default().clone();
                ticket.store(SET_ASIDE, Release);
                SetAside { ticket, waker: context.waker().clone(), expected_us: *this.last_poll_us }
            }),
        };
        match verdict {
            Verdict::Free => this.future.poll(context),
            Verdict::Wait => Poll::Pending,
            Verdict::Timed { prepaid_us } => {
                let outcome = this.future.poll(context);
                let took_us = began.elapsed().as_micros() as u64;
                *this.last_poll_us = took_us.max(1);
                if took_us > prepaid_us {
                    cpu.charge(&payer, took_us - prepaid_us);
                }
                outcome
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use berth_types::id::LockerId;
    use berth_types::tenant::Floor;
    use futures_util::FutureExt;
    use tokio::task::{JoinSet, yield_now};

    use super::*;

    /// Runs so many tasks for each payer, whose every poll takes 100 µs of the paused clock, for
    /// 6,000 polls in all. Gives each payer's polls.
    async fn polls(payers: &[(Payer, usize)]) -> Vec<usize> {
        let cpu = Cpu::new();
        let counts = Arc::new(Mutex::new(vec![0; payers.len()]));
        let mut tasks = JoinSet::new();
        for (index, (payer, count)) in payers.iter().enumerate() {
            for _ in 0..*count {
                let counts = counts.clone();
                tasks.spawn(cpu.meter(*payer).run(async move {
                    while counts.lock().iter().sum::<usize>() < 6000 {
                        tokio::time::advance(Duration::from_micros(100)).now_or_never();
                        counts.lock()[index] += 1;
                        yield_now().await;
                    }
                }));
            }
        }
        tasks.join_all().await;
        counts.lock().clone()
    }

    fn payer(tenant: &str) -> Payer {
        Payer::tenant(TenantId::of_owner(tenant))
    }

    #[tokio::test(start_paused = true)]
    async fn a_tenant_with_many_tasks_gets_no_more_time_than_one_with_few() {
        let got = polls(&[(payer("few"), 4), (payer("many"), 500)]).await;
        assert!(got[0].abs_diff(got[1]) < 600, "{got:?}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_floor_goes_ahead_of_many_tenants_and_does_not_starve_them() {
        let floor = Floor { bytes_per_s: 0, iops: 1_000_000 };
        let mut payers = vec![(Payer { locker: Some(LockerId(1)), floor, ..payer("r") }, 16)];
        payers.extend((0..50).map(|tenant| (payer(&tenant.to_string()), 4)));
        let got = polls(&payers).await;
        assert!(got[0] > 3000, "{got:?}");
        assert!(got.iter().all(|polls| *polls >= 10), "{got:?}");
    }
}
