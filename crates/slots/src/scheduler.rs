//! Decides whose request a disk runs next.
//!
//! An owner whose slots are due goes first. Time that no owner takes goes to the flow that has
//! borrowed least. The two slots that are never reserved act as one more owner, the commons, on
//! behalf of the borrowers. A request waits only while another is running, so no timer is needed.
//!
//! Going first is not enough for an owner with few requests in flight, whose rate is set by their
//! latency: others' requests delay it in the device, and on the CPU. So while an owner is behind,
//! the others' queue on the disk is kept shallow, and nothing is lent beside its requests.

use std::collections::BTreeMap;

use crate::flow::{Bound, Depth, Entitlement, Flow};
use crate::{FlowId, RESERVABLE_SLOTS, SLOT_SECONDS, SLOTS, Share};

/// The queue depth of a flow that has the disk to itself.
const ALONE: Bound = Bound { least: 4, most: 256, cost: SLOT_SECONDS };
/// The depth of all flows together, and of the owners together.
const SHARED: Bound = Bound { least: 2, most: 64, cost: SLOT_SECONDS / 4.0 };
/// The depth of one of several flows, so that one with many clients does not crowd out the rest.
const EACH: Bound = Bound { least: 2, most: 16, cost: SLOT_SECONDS / 8.0 };
/// The depth of the borrowers together, while an owner is behind.
const SHALLOW: Bound = Bound { least: 1, most: 4, cost: SLOT_SECONDS / 32.0 };
/// Flash serves a request that costs no more than this beside long ones, at little cost to them.
const BRIEF_SECONDS: f64 = SLOT_SECONDS / 32.0;
/// A flow with this many requests running keeps the disk usefully busy while others wait for it.
const BUSY_REQUESTS: usize = 8;
/// A flow that comes back from a short absence may catch up by this much borrowed time.
const CATCH_UP_SECONDS: f64 = 2.0 * SLOT_SECONDS;

/// How requests of different flows meet on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Side by side, owners first.
    Flash,
    /// One flow at a time, for up to a slot, which spares seeks.
    Spinning,
    /// As they come, with no promise: the baseline to measure the others against.
    Unslotted,
}

/// A request that is running. Hand it back to [`Scheduler::finish`].
#[derive(Debug)]
pub struct Turn {
    flow: FlowId,
    cost: f64,
    right: Right,
}

/// On whose time a request runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Right {
    /// The flow's own slots.
    Owner,
    /// The slots that are never reserved.
    Commons,
    /// Time that no owner has taken.
    Lent,
}

/// A flow's exclusive use of a spinning disk.
#[derive(Clone, Copy)]
struct Slot {
    flow: FlowId,
    right: Right,
    left: f64,
}

/// One disk's queue of requests, each a `T` with a cost in seconds.
pub struct Scheduler<T> {
    mode: Mode,
    now: f64,
    shares: BTreeMap<FlowId, Share>,
    flows: BTreeMap<FlowId, Flow<T>>,
    commons: Entitlement,
    owners_clock: f64,
    borrowers_clock: f64,
    owned: Depth,
    borrowed: Depth,
    /// The running requests, owned or borrowed, that cost at most `BRIEF_SECONDS`.
    brief: Depth,
    slot: Option<Slot>,
}

impl<T> Scheduler<T> {
    /// An idle disk with no slot reserved, at time 0.
    pub fn new(mode: Mode) -> Self {
        Self {
            mode,
            now: 0.0,
            shares: BTreeMap::new(),
            flows: BTreeMap::new(),
            commons: Entitlement::new(f64::from(SLOTS - RESERVABLE_SLOTS) * SLOT_SECONDS),
            owners_clock: 0.0,
            borrowers_clock: 0.0,
            owned: Depth::default(),
            borrowed: Depth::default(),
            brief: Depth::default(),
            slot: None,
        }
    }

    /// Replaces every flow's share of the disk.
    pub fn set_shares(&mut self, shares: impl IntoIterator<Item = (FlowId, Share)>) {
        self.shares = shares.into_iter().filter(|_| self.mode != Mode::Unslotted).collect();
        for (id, flow) in &mut self.flows {
            flow.entitlement.share = self.shares.get(id).map_or(0.0, |share| share.fraction());
        }
    }

    /// The part of the disk that `flow` owns.
    pub fn share(&self, flow: FlowId) -> Share {
        self.shares.get(&flow).copied().unwrap_or_default()
    }

    /// Moves the clock on to `now`, in seconds. Call it before anything else that happens then.
    pub fn advance(&mut self, now: f64) {
        let seconds = (now - self.now).max(0.0);
        self.now += seconds;
        self.commons.accrue(seconds);
        self.flows.retain(|_, flow| {
            flow.advance(seconds);
            !flow.is_settled()
        });
    }

    fn flow(&mut self, id: FlowId) -> &mut Flow<T> {
        let share = self.share(id).fraction();
        let borrowed = self.borrowers_clock;
        self.flows.entry(id).or_insert_with(|| Flow::new(share, borrowed))
    }

    /// Notes that a request of `flow` has reached the node, though it may not be ready for the
    /// disk.
    pub fn enter(&mut self, flow: FlowId) {
        self.flow(flow).present += 1;
    }

    /// Notes that a request that entered has been answered.
    pub fn leave(&mut self, flow: FlowId) {
        self.flow(flow).present -= 1;
    }

    /// Queues a request. A flow's requests run in the order in which they came.
    pub fn push(&mut self, flow: FlowId, cost: f64, request: T) {
        self.flow(flow).waiting.push_back((cost, request));
    }

    /// Whether some owner is getting less than its share.
    pub fn is_pressed(&self) -> bool {
        self.flows.values().any(Flow::is_behind)
    }

    /// Whether any request waits.
    pub fn has_waiting(&self) -> bool {
        self.flows.values().any(|flow| !flow.waiting.is_empty())
    }

    /// Whether any request runs.
    pub fn is_busy(&self) -> bool {
        self.running().count > 0
    }

    /// Removes every waiting request.
    pub fn drain(&mut self) -> Vec<T> {
        self.flows.values_mut().flat_map(|flow| flow.waiting.drain(..)).map(|(_, t)| t).collect()
    }

    /// The next request to run, if one may start now. Call it until it gives `None`.
    pub fn start(&mut self) -> Option<(Turn, T)> {
        let (id, right) = match self.mode {
            Mode::Flash => self.choose_on_flash()?,
            Mode::Spinning => self.choose_on_spinning()?,
            Mode::Unslotted => (self.borrower(|_| true)?, Right::Lent),
        };
        let flow = self.flows.get_mut(&id)?;
        let (cost, request) = flow.waiting.pop_front()?;
        flow.start(cost);
        if cost <= BRIEF_SECONDS {
            self.brief.add(cost);
        }
        if right == Right::Owner {
            flow.entitlement.charge(cost, &mut self.owners_clock);
            self.owned.add(cost);
        } else {
            let from = flow.borrowed.max(self.borrowers_clock - CATCH_UP_SECONDS);
            flow.borrowed = from + cost;
            self.borrowers_clock = self.borrowers_clock.max(from);
            if self.commons.is_due() {
                self.commons.charge(cost, &mut self.owners_clock);
            }
            self.borrowed.add(cost);
        }
        if let Some(slot) = &mut self.slot {
            slot.left -= cost;
        }
        Some((Turn { flow: id, cost, right }, request))
    }

    /// Notes that a request has ended.
    pub fn finish(&mut self, turn: &Turn) {
        self.flow(turn.flow).running.remove(turn.cost);
        if turn.cost <= BRIEF_SECONDS {
            self.brief.remove(turn.cost);
        }
        match turn.right {
            Right::Owner => self.owned.remove(turn.cost),
            Right::Commons | Right::Lent => self.borrowed.remove(turn.cost),
        }
    }

    fn running(&self) -> Depth {
        let owned = self.owned;
        let borrowed = self.borrowed;
        Depth { count: owned.count + borrowed.count, cost: owned.cost + borrowed.cost }
    }

    /// The waiting flow with the least `key`.
    fn least(&self, key: impl Fn(&Flow<T>) -> Option<f64>) -> Option<(f64, FlowId)> {
        let waiting = self.flows.iter().filter(|(_, flow)| !flow.waiting.is_empty());
        waiting.filter_map(|(id, flow)| Some((key(flow)?, *id))).min_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// The waiting flow that is next for spare time, of those that `may` accepts.
    fn borrower(&self, may: impl Fn(&Flow<T>) -> bool) -> Option<FlowId> {
        let key = |flow: &Flow<T>| (!flow.is_entitled() && may(flow)).then_some(flow.borrowed);
        let (borrowed, id) = self.least(key)?;
        // Small requests fill less of the queue than large ones, and would get less of the disk.
        let overtaken = |flow: &Flow<T>| {
            flow.running.count >= BUSY_REQUESTS && flow.borrowed + SLOT_SECONDS < borrowed
        };
        let waits = self.mode == Mode::Flash
            && !self.is_next_brief(id)
            && self.flows.values().any(overtaken);
        (!waits).then_some(id)
    }

    fn is_next_brief(&self, flow: FlowId) -> bool {
        let next = self.flows.get(&flow).and_then(|flow| flow.waiting.front());
        next.is_some_and(|(cost, _)| *cost <= BRIEF_SECONDS)
    }

    /// Who is next by right, of the owners that wait and the commons on behalf of `borrower`.
    fn entitled(&self, borrower: Option<FlowId>) -> Option<(FlowId, Right)> {
        let owner = self.least(|flow| flow.is_entitled().then_some(flow.entitlement.served));
        match (owner, borrower.filter(|_| self.commons.is_due())) {
            (Some((served, _)), Some(id)) if self.commons.served < served => {
                Some((id, Right::Commons))
            }
            (Some((_, id)), _) => Some((id, Right::Owner)),
            (None, borrower) => Some((borrower?, Right::Commons)),
        }
    }

    fn choose_on_flash(&self) -> Option<(FlowId, Right)> {
        let (each, all) = if self.flows.len() == 1 { (ALONE, ALONE) } else { (EACH, SHARED) };
        let pressed = self.flows.len() > 1 && self.is_pressed();
        let borrowers = if pressed { SHALLOW } else { all };
        let borrower = self.borrower(|flow| each.has_room(flow.running));

        let passes_long = !pressed
            && borrower.is_some_and(|id| self.is_next_brief(id))
            && all.has_room(self.brief);
        let borrower = borrower.filter(|_| passes_long || borrowers.has_room(self.borrowed));
        match self.entitled(borrower) {
            // Borrowers never fill the owners' part of the queue.
            Some(next) if all.has_room(self.owned) => Some(next),
            Some(_) => Some((borrower.filter(|_| passes_long)?, Right::Lent)),
            None => {
                let catching_up = |flow: &Flow<T>| flow.is_behind() && flow.running.count > 0;
                let spare = all.has_room(self.running()) && !self.flows.values().any(catching_up);
                Some((borrower.filter(|_| passes_long || spare)?, Right::Lent))
            }
        }
    }

    fn choose_on_spinning(&mut self) -> Option<(FlowId, Right)> {
        if let Some(slot) = self.slot.filter(|slot| slot.left > 0.0)
            && self.flows.get(&slot.flow).is_some_and(|flow| !flow.waiting.is_empty())
        {
            return ALONE.has_room(self.running()).then_some((slot.flow, slot.right));
        }
        let borrower = self.borrower(|_| true);
        let (flow, right) = self.entitled(borrower).or(borrower.map(|id| (id, Right::Lent)))?;
        let goes_on =
            self.slot.is_some_and(|slot| slot.flow == flow) && SHARED.has_room(self.running());
        (goes_on || !self.is_busy()).then(|| {
            let owned = if right == Right::Owner { self.share(flow).fraction() } else { 1.0 };
            self.slot = Some(Slot { flow, right, left: owned.min(SLOT_SECONDS) });
            (flow, right)
        })
    }
}
