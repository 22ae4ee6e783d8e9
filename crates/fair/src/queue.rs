//! A semaphore that tenants share fairly.

use std::sync::Arc;
use std::time::Duration;

use berth_types::tenant::{Floor, Payer, TenantId};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use crate::order::{Account, FloorPrice, Order, Standing, account};
use crate::presence::Presence;

/// A tenant counts as a neighbour for this many seconds after its last request.
const STAY_S: f64 = 10.0;
/// Once this many tenants' worth of requests wait, a tenant may have only a few waiting.
const FULL_QUEUES_MAX: usize = 8;

/// How much a [`Queue`] lets in. Costs are in any one unit.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Nothing is let in while all turns together hold this much. Lockers that are short of their
    /// floors may take a quarter more.
    pub total: u64,
    /// The most that a tenant holds while it is alone. It also never holds more than it leaves
    /// free. A tenant that holds nothing may take one turn whatever its cost, which then holds no
    /// more than this.
    pub alone: u64,
    /// The same, while it has a neighbour.
    pub beside_others: u64,
    /// The requests that one tenant may have waiting. Further ones are shed.
    pub waiting_max: usize,
    /// A request that has waited this long is shed.
    pub patience: Duration,
    /// What a reservation is worth here.
    pub floor_price: FloorPrice,
}

/// A request was shed, because its tenant has too many waiting, or it has waited too long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overloaded;

/// Lets requests in by tenant, and then by locker. Clones share it.
#[derive(Clone)]
pub struct Queue(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    started: Instant,
}

struct State {
    limits: Limits,
    order: Order<Waiter>,
    presence: Presence,
    held: u64,
    shed: u64,
}

struct Waiter {
    cost: u64,
    caller: oneshot::Sender<Turn>,
}

/// A request's hold on a [`Queue`], which ends when this is dropped.
pub struct Turn {
    /// `None` for the cluster's own work, which counts against nothing.
    queue: Option<Queue>,
    account: Account,
    cost: u64,
}

impl Queue {
    /// An empty queue.
    pub fn new(limits: Limits) -> Self {
        let order = Order::new(limits.floor_price, limits.total);
        let state = State { limits, order, presence: Presence::new(STAY_S), held: 0, shed: 0 };
        Self(Arc::new(Shared { state: Mutex::new(state), started: Instant::now() }))
    }

    /// Waits for a turn that holds `cost`. The cluster's own work never waits.
    pub async fn admit(&self, payer: Payer, cost: u64) -> Result<Turn, Overloaded> {
        let account = account(&payer);
        if payer.tenant == TenantId::CLUSTER {
            return Ok(Turn { queue: None, account, cost });
        }
        let (turn, patience, granted) = {
            let now = self.now();
            let mut state = self.0.state.lock();
            state.presence.note(payer.tenant, now);
            let standing = state.order.arrive(&payer, now);
            if state.is_free_to_go(&standing, cost, now) {
                let cost = state.hold(account, cost, now);
                return Ok(Turn { queue: Some(self.clone()), account, cost });
            }
            if state.is_too_long(&payer, &standing) {
                state.shed += 1;
                return Err(Overloaded);
            }
            let (caller, turn) = oneshot::channel();
            state.order.push(account, Waiter { cost, caller });
            (turn, state.limits.patience, state.grant(now))
        };
        self.hand_out(granted);
        // The wait is boxed, so that a request that does not wait pays nothing for its size.
        if let Ok(Ok(turn)) = Box::pin(timeout(patience, turn)).await {
            return Ok(turn);
        }
        self.0.state.lock().shed += 1;
        Err(Overloaded)
    }

    /// Changes what a tenant may hold while it has a neighbour.
    pub fn set_beside_others(&self, most: u64) {
        self.0.state.lock().limits.beside_others = most;
    }

    /// Whether a turn of this cost is more than a tenant may now hold, so that it runs alone.
    pub fn is_oversized(&self, cost: u64) -> bool {
        cost > self.0.state.lock().window(self.now())
    }

    /// What all turns hold together.
    pub fn held(&self) -> u64 {
        self.0.state.lock().held
    }

    /// How many requests wait.
    pub fn waiting(&self) -> usize {
        self.0.state.lock().order.waiting()
    }

    /// How many requests have been shed so far.
    pub fn shed(&self) -> u64 {
        self.0.state.lock().shed
    }

    fn now(&self) -> f64 {
        self.0.started.elapsed().as_secs_f64()
    }

    /// The lock must not be held, as a turn whose caller has just left is dropped here.
    fn hand_out(&self, granted: Vec<(Account, Waiter)>) {
        for (account, Waiter { cost, caller }) in granted {
            _ = caller.send(Turn { queue: Some(self.clone()), account, cost });
        }
    }
}

impl State {
    /// The most that one tenant may hold.
    fn window(&self, now: f64) -> u64 {
        if self.presence.is_shared(now) { self.limits.beside_others } else { self.limits.alone }
    }

    /// Whether a tenant that holds so much may take a turn of such a cost.
    fn room_for_tenant(&self, now: f64) -> impl Fn(u64, u64) -> bool + use<> {
        let window = self.window(now);
        let free = self.limits.total.saturating_sub(self.held);
        move |held, cost| held == 0 || held + cost <= window.min(free.saturating_sub(cost))
    }

    /// Whether a locker that is short of its floor may take a turn, given what its tenant holds and
    /// what it does. Many reservations let a tenant hold no more than it leaves free.
    fn room_for_floor(&self) -> impl Fn(u64, u64) -> bool + use<> {
        let Limits { total, beside_others, .. } = self.limits;
        let free = (total + total / 4).saturating_sub(self.held);
        move |of_tenant, of_locker| of_tenant < free && of_locker < 2 * beside_others
    }

    /// No other tenant can be waiting for the total while it has room, so none is passed over.
    fn is_free_to_go(&self, standing: &Standing, cost: u64, now: f64) -> bool {
        let by_share = standing.tenant.waiting == 0
            && self.held < self.limits.total
            && self.room_for_tenant(now)(standing.tenant.held, cost);
        let by_floor = standing.is_due
            && standing.locker.waiting == 0
            && self.room_for_floor()(standing.tenant.held, standing.locker.held);
        by_share || by_floor
    }

    fn is_too_long(&self, payer: &Payer, standing: &Standing) -> bool {
        let most = self.limits.waiting_max;
        // A flood in one locker must not shed its tenant's reserved lockers, or end its sessions.
        let has_own_places = payer.floor != Floor::NONE || payer.locker.is_none();
        let waiting = if has_own_places { standing.locker } else { standing.tenant }.waiting;
        let is_crowded = self.order.waiting() >= FULL_QUEUES_MAX * most;
        waiting >= if is_crowded { most.div_ceil(64) } else { most }
    }

    /// Counts all of `cost` as served, and gives what the turn holds. One huge turn must fill only
    /// its own tenant's window.
    fn hold(&mut self, account: Account, cost: u64, now: f64) -> u64 {
        let held = cost.min(self.window(now));
        self.order.charge(account, cost, held);
        self.held += held;
        held
    }

    /// Takes all the waiters that now fit.
    fn grant(&mut self, now: f64) -> Vec<(Account, Waiter)> {
        let mut granted = Vec::new();
        while let Some((account, waiter)) = self.next(now) {
            if !waiter.caller.is_closed() {
                let cost = self.hold(account, waiter.cost, now);
                granted.push((account, Waiter { cost, ..waiter }));
            }
        }
        granted
    }

    fn next(&mut self, now: f64) -> Option<(Account, Waiter)> {
        let due = self.order.pop_due(now, self.room_for_floor());
        if due.is_some() || self.held >= self.limits.total {
            return due;
        }
        let fits = self.room_for_tenant(now);
        self.order.pop(|held, waiter| waiter.caller.is_closed() || fits(held, waiter.cost))
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let Some(queue) = &self.queue else { return };
        let mut state = queue.0.state.lock();
        state.held -= self.cost;
        state.order.release(self.account, self.cost);
        if state.order.waiting() > 0 {
            let granted = state.grant(queue.now());
            drop(state);
            queue.hand_out(granted);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use berth_types::id::LockerId;
    use futures_util::FutureExt;

    use super::*;

    const LIMITS: Limits = Limits {
        total: 64,
        alone: 16,
        beside_others: 4,
        waiting_max: 10,
        patience: Duration::from_secs(5),
        floor_price: FloorPrice { request: 1.0, mebibyte: 0.0 },
    };

    fn payer(tenant: &str, locker: u64) -> Payer {
        Payer { locker: Some(LockerId(locker)), ..Payer::tenant(TenantId::of_owner(tenant)) }
    }

    /// Takes turns of cost 1 until one has to wait.
    fn take_all(queue: &Queue, payer: Payer) -> Vec<Turn> {
        std::iter::from_fn(|| queue.admit(payer, 1).now_or_never()?.ok()).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn a_tenant_has_a_wide_window_alone_and_a_narrow_one_beside_a_neighbour() {
        let queue = Queue::new(LIMITS);
        assert_eq!(take_all(&queue, payer("a", 1)).len(), 16);
        assert_eq!(take_all(&queue, payer("b", 2)).len(), 4);
        assert_eq!(take_all(&queue, payer("a", 1)).len(), 4);
        tokio::time::advance(Duration::from_secs(11)).await;
        assert_eq!(take_all(&queue, payer("a", 1)).len(), 16);
        assert_eq!(queue.held(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn tenants_that_never_let_go_leave_room_for_the_next() {
        let queue = Queue::new(Limits { alone: 64, beside_others: 64, ..LIMITS });
        let stalled = ["a", "b", "c", "d"].map(|tenant| take_all(&queue, payer(tenant, 1)));
        assert_eq!(stalled.each_ref().map(Vec::len), [32, 16, 8, 4]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_flood_is_shed_while_a_neighbour_a_floor_and_the_cluster_go_on() {
        let queue = Queue::new(LIMITS);
        let _held = queue.admit(payer("flood", 1), 16).await;
        let mut waiting: Vec<_> =
            (0..10).map(|_| Box::pin(queue.admit(payer("flood", 1), 1))).collect();
        assert!(waiting.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        assert!(matches!(queue.admit(payer("flood", 2), 1).now_or_never(), Some(Err(Overloaded))));

        let reserved = Payer { floor: Floor { bytes_per_s: 0, iops: 8 }, ..payer("flood", 3) };
        assert_eq!(take_all(&queue, reserved).len(), 2);
        for payer in [payer("neighbour", 4), Payer::CLUSTER] {
            assert!(matches!(queue.admit(payer, 1000).now_or_never(), Some(Ok(_))));
        }
        assert!(waiting.remove(0).await.is_err(), "its patience ends");
        assert_eq!(queue.shed(), 2);
    }

    #[tokio::test(start_paused = true)]
    async fn neither_a_huge_turn_nor_many_floors_let_a_tenant_take_the_whole_queue() {
        let queue = Queue::new(LIMITS);
        let _huge = queue.admit(payer("huge", 1), 1000).await;
        let floor = Floor { bytes_per_s: 0, iops: 1000 };
        let _floors: Vec<_> = (0..100)
            .map(|locker| take_all(&queue, Payer { floor, ..payer("floors", locker) }))
            .collect();
        assert_eq!(take_all(&queue, payer("neighbour", 2)).len(), 4);
    }

    #[tokio::test(start_paused = true)]
    async fn a_turn_goes_to_the_next_waiter_that_is_still_there() {
        let queue = Queue::new(LIMITS);
        let first = queue.admit(payer("a", 1), 100).await;
        assert!(queue.admit(payer("a", 1), 100).now_or_never().is_none());
        let mut second = pin!(queue.admit(payer("a", 1), 100));
        assert!(second.as_mut().now_or_never().is_none());
        drop(first);
        assert!(matches!(second.now_or_never(), Some(Ok(_))));
        assert_eq!((queue.held(), queue.waiting()), (0, 0));
    }
}
