//! Where a disk's requests wait: first for credit, and then for their turn.

use std::ops::Range;
use std::sync::Arc;

use berth_protocol::heartbeat::DiskSchedule;
use berth_slots::{Credit, Direction, FlowId, Grant, Mode, Scheduler, Share, Speed, Turn};
use berth_types::id::LockerId;
use berth_types::limits::INLINE_MAX_BYTES;
use berth_types::{Error, ErrorKind, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::ledger::{Job, Ledger};

/// Small requests have budgets apart from large ones', so that they never wait for those to arrive.
const SMALL_BUDGET_BYTES: u64 = 4 << 20;
const LARGE_BUDGET_BYTES: u64 = 16 << 20;
/// A small request's header, task and buffer alignment.
const OVERHEAD_BYTES: u64 = 8 << 10;
/// The speed that requests are costed at until the leader has sent the disk's own.
const GUESS: Speed = Speed { read_bytes: 2e8, write_bytes: 2e8, reads: 5e3, writes: 5e3 };

/// What memory is for. A client's write waits for other nodes, so it must not take the memory that
/// their copies need here. Nor may a read take that of the shards which other nodes gather.
#[derive(Clone, Copy)]
pub enum Purpose {
    Write,
    Replica,
    Read,
    Gather,
}

pub struct Queue {
    started: Instant,
    inner: Mutex<Inner>,
}

struct Inner {
    scheduler: Scheduler<(Job, oneshot::Sender<DiskTurn>)>,
    /// A budget for small requests and then one for large ones, for each [`Purpose`].
    credits: [Credit<oneshot::Sender<Memory>>; 8],
    speed: Speed,
    ledger: Ledger,
    /// Requests that the device has not answered in a long time.
    stuck: usize,
}

/// A request's credit for the memory that its bytes take. From the moment it asks for the credit
/// until it drops this, the request counts as its locker's demand on the disk.
pub struct DiskCredit {
    queue: Arc<Queue>,
    locker: LockerId,
    /// The bytes that it has moved for a client.
    pub delivered: u64,
    memory: Option<Memory>,
}

/// Bytes of one budget, which return to it when this is dropped.
struct Memory {
    queue: Arc<Queue>,
    budget: usize,
    grant: Grant,
}

/// A request's turn at the disk, which ends when this is dropped.
pub struct DiskTurn {
    queue: Arc<Queue>,
    turn: Turn,
    job: Job,
}

fn stuck() -> Error {
    ErrorKind::Unavailable.because("the disk has stopped answering")
}

impl Queue {
    pub fn new(mode: Mode) -> Arc<Self> {
        let budget = |index| Credit::new([SMALL_BUDGET_BYTES, LARGE_BUDGET_BYTES][index % 2]);
        let inner = Inner {
            scheduler: Scheduler::new(mode),
            credits: std::array::from_fn(budget),
            speed: GUESS,
            ledger: Ledger::default(),
            stuck: 0,
        };
        Arc::new(Self { started: Instant::now(), inner: Mutex::new(inner) })
    }

    /// Makes a change, and then lets through whatever may go.
    fn change<T>(self: &Arc<Self>, change: impl FnOnce(&mut Inner, f64) -> T) -> T {
        let mut granted = Vec::new();
        let mut started = Vec::new();
        let mut guard = self.inner.lock();
        let inner = &mut *guard;
        let now = self.started.elapsed().as_secs_f64();
        inner.scheduler.advance(now);
        inner.ledger.advance(now, inner.scheduler.has_waiting());
        let outcome = change(inner, now);
        while let Some((turn, (job, request))) = inner.scheduler.start() {
            if request.is_closed() {
                inner.scheduler.finish(&turn);
            } else {
                inner.ledger.waited(job.locker, now - job.queued);
                started.push((request, DiskTurn { queue: self.clone(), turn, job }));
            }
        }
        let pressed = inner.scheduler.is_pressed();
        for (budget, credit) in inner.credits.iter_mut().enumerate() {
            while let Some((grant, request)) =
                credit.grant(pressed, |flow| inner.scheduler.share(flow))
            {
                if request.is_closed() {
                    credit.release(&grant);
                } else {
                    granted.push((request, Memory { queue: self.clone(), budget, grant }));
                }
            }
        }
        // The lock is released first. A request that has just been withdrawn drops what it is sent,
        // and that takes the lock again.
        drop(guard);
        started.into_iter().for_each(|(request, running)| _ = request.send(running));
        granted.into_iter().for_each(|(request, memory)| _ = request.send(memory));
        outcome
    }

    /// Waits for credit for `bytes`.
    pub async fn admit(
        self: &Arc<Self>,
        locker: LockerId,
        purpose: Purpose,
        bytes: u32,
    ) -> Result<DiskCredit> {
        let large = bytes as usize > INLINE_MAX_BYTES;
        let budget = purpose as usize * 2 + usize::from(large);
        let bytes = u64::from(bytes);
        let (request, mut credit) = oneshot::channel();
        self.change(|inner, _| {
            inner.scheduler.enter(FlowId(locker.0));
            inner.ledger.enter(locker);
            if inner.stuck == 0 {
                let bytes = if large { bytes } else { bytes + OVERHEAD_BYTES };
                inner.credits[budget].push(FlowId(locker.0), bytes, request);
            }
        });
        let mut admitted = DiskCredit { queue: self.clone(), locker, delivered: 0, memory: None };
        admitted.memory = match credit.try_recv() {
            Ok(memory) => Some(memory),
            Err(oneshot::error::TryRecvError::Closed) => return Err(stuck()),
            Err(oneshot::error::TryRecvError::Empty) => {
                let asked = Instant::now();
                let memory = credit.await.map_err(|_| stuck())?;
                self.inner.lock().ledger.waited(locker, asked.elapsed().as_secs_f64());
                Some(memory)
            }
        };
        Ok(admitted)
    }

    /// Waits for the disk's time.
    pub async fn turn(
        self: &Arc<Self>,
        locker: LockerId,
        direction: Direction,
        bytes: u64,
    ) -> Result<DiskTurn> {
        self.turn_at(locker, |speed| speed.cost_and_transfer(direction, bytes)).await
    }

    /// As [`turn`](Self::turn), to read ranges of one piece, in order. They cost what they would
    /// one by one, but no more than a read across them all.
    pub async fn turn_to_gather(
        self: &Arc<Self>,
        locker: LockerId,
        ranges: &[Range<u32>],
    ) -> Result<DiskTurn> {
        let across = ranges.first().zip(ranges.last()).map_or(0, |(a, b)| b.end - a.start);
        let price = |speed: &Speed| {
            let of = |bytes: usize| speed.cost_and_transfer(Direction::Read, bytes as u64);
            let each = ranges.iter().map(|range| of(range.len()));
            let (cost, transfer) = each.fold((0.0, 0.0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
            let (cost_across, _) = of(across as usize);
            (cost_across.min(cost), transfer)
        };
        self.turn_at(locker, price).await
    }

    async fn turn_at(
        self: &Arc<Self>,
        locker: LockerId,
        price: impl FnOnce(&Speed) -> (f64, f64),
    ) -> Result<DiskTurn> {
        let (request, turn) = oneshot::channel();
        self.change(|inner, queued| {
            let (cost, transfer) = price(&inner.speed);
            if inner.stuck == 0 {
                inner.scheduler.push(
                    FlowId(locker.0),
                    cost,
                    (Job { locker, cost, transfer, queued }, request),
                );
            }
        });
        turn.await.map_err(|_| stuck())
    }

    /// Fails every request that waits or arrives, until the stuck `request` ends.
    pub async fn refuse_during(self: &Arc<Self>, request: impl Future) {
        self.change(|inner, _| {
            inner.stuck += 1;
            inner.scheduler.drain();
            inner.credits.iter_mut().for_each(|credit| _ = credit.drain());
        });
        request.await;
        self.inner.lock().stuck -= 1;
    }

    pub fn is_stuck(&self) -> bool {
        self.inner.lock().stuck > 0
    }

    /// Takes on the speed and the shares that the leader has sent.
    pub fn follow(self: &Arc<Self>, schedule: &DiskSchedule) {
        self.change(|inner, _| {
            inner.speed = schedule.speed.map_or(GUESS, Speed::from);
            let shares = schedule.shares.iter().map(|(id, share)| (FlowId(id.0), Share(*share)));
            inner.scheduler.set_shares(shares);
        });
    }

    /// Brings the accounts up to date, and gives `read` access to them.
    pub fn ledger<T>(self: &Arc<Self>, read: impl FnOnce(&mut Ledger) -> T) -> T {
        self.change(|inner, _| read(&mut inner.ledger))
    }
}

impl DiskTurn {
    /// The seconds of the disk's time that its request should take.
    pub fn cost(&self) -> f64 {
        self.job.cost
    }
}

impl Drop for DiskCredit {
    fn drop(&mut self) {
        self.queue.change(|inner, _| {
            inner.scheduler.leave(FlowId(self.locker.0));
            inner.ledger.leave(self.locker, self.delivered);
        });
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.queue.change(|inner, _| inner.credits[self.budget].release(&self.grant));
    }
}

impl Drop for DiskTurn {
    fn drop(&mut self) {
        self.queue.change(|inner, _| {
            inner.scheduler.finish(&self.turn);
            inner.ledger.ran(&self.job);
        });
    }
}
