//! Closed-loop clients on one modelled disk.

use std::collections::VecDeque;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::{Credit, Direction, FlowId, Grant, Mode, Scheduler, Share, Speed, Turn};

/// The kernel cuts requests to this size, and the disk takes those of different flows in turn.
const CHUNK_BYTES: u64 = 512 << 10;

/// A disk that does one thing at a time.
#[derive(Clone, Copy)]
pub struct Device {
    /// Bytes a second.
    pub bandwidth: f64,
    /// Seconds for each request.
    pub overhead: f64,
    /// Mean seconds to go from one flow's data to another's.
    pub seek: f64,
}

/// 150 MB/s, with 8 ms seeks.
pub const HDD: Device = Device { bandwidth: 150e6, overhead: 0.000_2, seek: 0.008 };
/// 1 GB/s, and 20,000 small requests a second.
pub const FLASH: Device = Device { bandwidth: 1e9, overhead: 0.000_05, seek: 0.0 };

impl Device {
    /// What the scheduler is told of it.
    pub fn speed(self) -> Speed {
        let bytes = self.bandwidth;
        let requests = 1.0 / (self.overhead + self.seek);
        Speed { read_bytes: bytes, write_bytes: bytes, reads: requests, writes: requests }
    }
}

/// A locker's clients. Each has one request at a time.
#[derive(Clone, Copy)]
pub struct Tenant {
    /// How many.
    pub clients: usize,
    /// The size of each request.
    pub request_bytes: u64,
    /// Mean seconds between an answer and the next request.
    pub pause: f64,
    /// Its slots.
    pub share: Share,
}

impl Tenant {
    /// Clients with no slots, that barely pause.
    pub fn new(clients: usize, request_bytes: u64) -> Self {
        Self { clients, request_bytes, pause: 0.000_2, share: Share(0) }
    }

    /// The same, owning this many slots.
    pub fn owning(self, slots: f64) -> Self {
        Self { share: Share((slots * f64::from(Share::SLOT.0)) as u32), ..self }
    }
}

/// Runs for `seconds`, and gives each tenant's bytes in each second.
pub fn run(
    device: Device,
    mode: Mode,
    tenants: &[Tenant],
    seconds: usize,
    seed: u64,
) -> Vec<Vec<u64>> {
    run_with(device, mode, tenants, seconds, seed, None)
}

/// As [`run`], but each request first waits for credit, as it does in an osd-node.
pub fn run_behind_credit(
    device: Device,
    mode: Mode,
    tenants: &[Tenant],
    seconds: usize,
    seed: u64,
) -> Vec<Vec<u64>> {
    let budgets = Budgets { small: Credit::new(4 << 20), large: Credit::new(16 << 20) };
    run_with(device, mode, tenants, seconds, seed, Some(budgets))
}

/// An osd-node's credit for one kind of request. What waits in it is the index of a tenant.
struct Budgets {
    small: Credit<usize>,
    large: Credit<usize>,
}

impl Budgets {
    /// What a request takes beside its bytes.
    const OVERHEAD_BYTES: u64 = 8 << 10;

    fn of(&mut self, tenant: &Tenant) -> &mut Credit<usize> {
        if tenant.request_bytes > 64 << 10 { &mut self.large } else { &mut self.small }
    }

    fn grant<T>(&mut self, scheduler: &Scheduler<T>) -> Option<(Grant, usize)> {
        let pressed = scheduler.is_pressed();
        let share = |flow| scheduler.share(flow);
        self.small.grant(pressed, share).or_else(|| self.large.grant(pressed, share))
    }
}

fn run_with(
    device: Device,
    mode: Mode,
    tenants: &[Tenant],
    seconds: usize,
    seed: u64,
    mut budgets: Option<Budgets>,
) -> Vec<Vec<u64>> {
    let cost = |at: usize| device.speed().cost(Direction::Read, tenants[at].request_bytes);
    let mut grants: Vec<Vec<Grant>> = tenants.iter().map(|_| Vec::new()).collect();
    let mut rng = StdRng::seed_from_u64(seed);
    let mut scheduler = Scheduler::new(mode);
    scheduler.set_shares((0..).map(FlowId).zip(tenants.iter().map(|tenant| tenant.share)));
    let clients = tenants.iter().enumerate().flat_map(|(at, tenant)| vec![at; tenant.clients]);
    let mut pausing: Vec<(f64, usize)> =
        clients.map(|at| (rng.random_range(0.0..0.01), at)).collect();
    // Each tenant's requests on the disk, with the bytes left of each.
    let mut queues: Vec<VecDeque<(Turn, u64)>> = tenants.iter().map(|_| VecDeque::new()).collect();
    let mut order: VecDeque<usize> = VecDeque::new();
    let mut served = vec![vec![0; seconds]; tenants.len()];
    let mut now = 0.0;
    let mut head = usize::MAX;
    while now < seconds as f64 {
        scheduler.advance(now);
        for (_, at) in pausing.extract_if(.., |(until, _)| *until <= now) {
            let flow = FlowId(at as u64);
            if let Some(budgets) = &mut budgets {
                scheduler.enter(flow);
                let bytes = tenants[at].request_bytes + Budgets::OVERHEAD_BYTES;
                budgets.of(&tenants[at]).push(flow, bytes, at);
            } else {
                scheduler.push(flow, cost(at), at);
            }
        }
        while let Some((grant, at)) = budgets.as_mut().and_then(|all| all.grant(&scheduler)) {
            grants[at].push(grant);
            scheduler.push(FlowId(at as u64), cost(at), at);
        }
        while let Some((turn, at)) = scheduler.start() {
            queues[at].push_back((turn, tenants[at].request_bytes));
            order.push_back(at);
        }
        // Each request on the disk earns its tenant a chunk in each round.
        let Some(at) = order.pop_front() else {
            now = pausing.iter().map(|(until, _)| *until).fold(seconds as f64, f64::min);
            continue;
        };
        let Some((turn, left)) = queues[at].pop_front() else { continue };
        let chunk = left.min(CHUNK_BYTES);
        let seeks = std::mem::replace(&mut head, at) != at;
        served[at][now as usize] += chunk;
        now += chunk as f64 / device.bandwidth;
        now += if seeks { device.seek * rng.random_range(0.5..1.5) } else { 0.0 };
        if left > chunk {
            queues[at].push_front((turn, left - chunk));
            order.insert(rng.random_range(0..=order.len()), at);
        } else {
            now += device.overhead;
            scheduler.advance(now);
            scheduler.finish(&turn);
            if let Some((budgets, grant)) = budgets.as_mut().zip(grants[at].pop()) {
                budgets.of(&tenants[at]).release(&grant);
                scheduler.leave(FlowId(at as u64));
            }
            pausing.push((now + tenants[at].pause * rng.random_range(0.5..1.5), at));
        }
    }
    served
}

/// The mean of a tenant's seconds, in bytes a second.
pub fn mean(seconds: &[u64]) -> f64 {
    seconds.iter().sum::<u64>() as f64 / seconds.len() as f64
}

/// One reader and some writers on an HDD, each with four threads and 4 MiB requests. Gives the
/// reader's and the total bytes a second.
pub fn interference(mode: Mode, writers: usize) -> (f64, f64) {
    let served = run(HDD, mode, &vec![Tenant::new(4, 4 << 20); 1 + writers], 60, 1);
    (mean(&served[0]), served.iter().map(|seconds| mean(seconds)).sum())
}
