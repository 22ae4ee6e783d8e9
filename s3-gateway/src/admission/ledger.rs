//! Who holds how much of the requests' memory, and who waits for it. The caller passes the clock
//! in.
//!
//! There is one rule: what a tenant holds and what its bucket holds may add up to only so much of
//! what is left free. So a flood stops at half of the pool, and leaves room for the next bucket and
//! the next tenant. A reserved bucket is held to the rule as if it were a tenant of its own.
//!
//! Requests that are under way could fill their share, and then all wait for more. So the oldest
//! goes first, and one of a tenant's requests at a time may *overdraw*: until it ends, it gets
//! whatever is free.
//!
//! Many stalled tenants could still leave too little. Then the one that holds the most must give
//! some up.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use berth_types::id::LockerId;
use berth_types::tenant::{Floor, Payer, TenantId};
use tokio::sync::oneshot;
use tokio::time::Instant;

/// Every request looks here several times. The servers choose the keys, so a fast hash is safe.
type HashMap<K, V> = std::collections::HashMap<K, V, foldhash::fast::RandomState>;

/// The requests under way in one bucket. A tenant with many buckets has up to twice as many.
const REQUESTS_MAX: usize = 1024;
/// A request is starved if it has waited this long, while another tenant holds [`STARVED_RATIO`]
/// times what its own would.
const STARVED_AFTER: Duration = Duration::from_secs(1);
const STARVED_RATIO: usize = 4;
/// The largest holder then loses one part in so many of its memory at a time.
const RECLAIMED_PARTS: usize = 16;

/// What memory is wanted for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// To go on with a request. This has the most room, so that new requests cannot take what those
    /// under way need in order to end.
    Continue,
    Start,
    /// To make a transfer faster. Nothing waits for this.
    Spare,
}

impl Purpose {
    /// The most that a tenant and its bucket may hold together, as a percentage of what is free.
    fn percent_of_free(self) -> usize {
        match self {
            Self::Continue => 200,
            Self::Start => 150,
            Self::Spare => 75,
        }
    }
}

/// An older request has a lower id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
pub struct RequestId(u64);

/// `T` is whatever the caller needs in order to end a request.
pub struct Ledger<T> {
    total_bytes: usize,
    free_bytes: usize,
    tenants: HashMap<TenantId, Tenant>,
    requests: HashMap<RequestId, Holder<T>>,
    last_id: u64,
}

#[derive(Default)]
struct Tenant {
    usage: Usage,
    waiting: usize,
    buckets: HashMap<Option<LockerId>, Bucket>,
}

#[derive(Default)]
struct Bucket {
    usage: Usage,
    is_reserved: bool,
    /// In the order of [`Usage::rank`].
    continuing: VecDeque<Waiter>,
    starting: VecDeque<Waiter>,
}

#[derive(Clone, Copy, Default)]
struct Usage {
    bytes: usize,
    /// The requests that have started.
    requests: usize,
    /// The one of them that has gone past the rule.
    overdrawing: Option<RequestId>,
}

struct Holder<T> {
    payer: Payer,
    usage: Usage,
    handle: T,
}

/// Some memory that a request asks for.
#[derive(Clone, Copy)]
pub struct Claim {
    pub request: RequestId,
    pub bytes: usize,
    pub purpose: Purpose,
}

struct Waiter {
    claim: Claim,
    since: Instant,
    granted: oneshot::Sender<()>,
}

impl<T> Ledger<T> {
    pub fn new(total_bytes: usize) -> Self {
        Self {
            total_bytes,
            free_bytes: total_bytes,
            tenants: HashMap::default(),
            requests: HashMap::default(),
            last_id: 0,
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.total_bytes - self.free_bytes
    }

    pub fn waiting(&self) -> usize {
        self.tenants.values().map(|tenant| tenant.waiting).sum()
    }

    /// Adds a request that holds nothing yet.
    pub fn open(&mut self, payer: Payer, handle: T) -> RequestId {
        self.last_id += 1;
        let id = RequestId(self.last_id);
        self.requests.insert(id, Holder { payer, usage: Usage::default(), handle });
        id
    }

    /// Grants a claim if there is room for it, and it passes over no earlier one of its bucket.
    pub fn try_take(&mut self, claim: Claim) -> bool {
        let holder = self.requests.get_mut(&claim.request).expect("the request is open");
        let tenant = self.tenants.entry(holder.payer.tenant).or_default();
        let bucket = tenant.buckets.entry(holder.payer.locker).or_default();
        bucket.is_reserved = holder.payer.floor != Floor::NONE;
        let is_granted = bucket.place_in_queue(claim, tenant.usage) == 0
            && bucket.allows(claim, tenant.usage, self.free_bytes);
        if is_granted {
            bucket.grant(claim, &mut tenant.usage, &mut holder.usage, &mut self.free_bytes);
        }
        is_granted
    }

    /// Queues a claim. Dropping the receiver withdraws it.
    pub fn wait(&mut self, claim: Claim, now: Instant) -> oneshot::Receiver<()> {
        let payer = self.requests[&claim.request].payer;
        let tenant = self.tenants.entry(payer.tenant).or_default();
        let bucket = tenant.buckets.entry(payer.locker).or_default();
        let (granted, receiver) = oneshot::channel();
        let waiter = Waiter { claim, since: now, granted };
        match claim.purpose {
            Purpose::Continue => {
                let place = bucket.place_in_queue(claim, tenant.usage);
                bucket.continuing.insert(place, waiter);
            }
            Purpose::Start | Purpose::Spare => bucket.starting.push_back(waiter),
        }
        tenant.waiting += 1;
        receiver
    }

    /// The spare memory that a request may have in place of the `held_bytes` of it that it has.
    pub fn spare_room(&self, request: RequestId, held_bytes: usize) -> usize {
        let payer = self.requests[&request].payer;
        let tenant = &self.tenants[&payer.tenant];
        let bucket = &tenant.buckets[&payer.locker];
        let counted_bytes = bucket.counted(tenant.usage).bytes - 2 * held_bytes;
        room(Purpose::Spare, counted_bytes, self.free_bytes + held_bytes)
    }

    /// Changes some of a request's memory from `old_bytes` to `new_bytes`. It may grow only within
    /// [`spare_room`](Self::spare_room).
    pub fn resize(&mut self, request: RequestId, old_bytes: usize, new_bytes: usize) {
        let holder = self.requests.get_mut(&request).expect("the request is open");
        let payer = holder.payer;
        let tenant = self.tenants.entry(payer.tenant).or_default();
        let bucket = tenant.buckets.entry(payer.locker).or_default();
        for usage in [&mut tenant.usage, &mut bucket.usage, &mut holder.usage] {
            usage.bytes = usage.bytes + new_bytes - old_bytes;
        }
        self.free_bytes = self.free_bytes + old_bytes - new_bytes;
        if new_bytes < old_bytes {
            tenant.serve(&mut self.requests, &mut self.free_bytes);
        }
    }

    pub fn held_bytes(&self, request: RequestId) -> usize {
        self.requests[&request].usage.bytes
    }

    /// Gives back all that a request holds. Only its own tenant's claims are looked at now, so that
    /// no tenant pays for another's queue. The rest are granted by [`serve_all`](Self::serve_all).
    pub fn close(&mut self, request: RequestId) {
        let holder = self.requests.remove(&request).expect("the request is open");
        let tenant = self.tenants.entry(holder.payer.tenant).or_default();
        let bucket = tenant.buckets.entry(holder.payer.locker).or_default();
        for usage in [&mut tenant.usage, &mut bucket.usage] {
            usage.bytes -= holder.usage.bytes;
            usage.requests -= holder.usage.requests;
            usage.overdrawing.take_if(|overdrawing| *overdrawing == request);
        }
        self.free_bytes += holder.usage.bytes;
        tenant.serve(&mut self.requests, &mut self.free_bytes);
    }

    /// Grants the claims that fit, to the smallest holders first, and forgets what is idle.
    pub fn serve_all(&mut self) {
        let mut tenants: Vec<_> = self.tenants.values_mut().collect();
        tenants.sort_by_key(|tenant| tenant.usage.bytes);
        for tenant in tenants {
            tenant.serve(&mut self.requests, &mut self.free_bytes);
            tenant.buckets.retain(|_, bucket| bucket.usage.requests > 0 || bucket.next().is_some());
        }
        self.tenants.retain(|_, tenant| !tenant.buckets.is_empty());
    }

    /// The requests to end so that a starved one can go on. They are the largest ones in the
    /// largest bucket of the tenant that holds the most. A reserved bucket comes after its tenant's
    /// others.
    pub fn to_reclaim(&self, now: Instant) -> Vec<&T> {
        let wishes = self.tenants.values().filter_map(|tenant| tenant.least_overdue_wish(now));
        let largest = self.tenants.iter().max_by_key(|(_, tenant)| tenant.usage.bytes);
        let (Some(wish_bytes), Some((&id, tenant))) = (wishes.min(), largest) else {
            return Vec::new();
        };
        if tenant.usage.bytes < STARVED_RATIO * wish_bytes {
            return Vec::new();
        }
        let holding = tenant.buckets.iter().filter(|(_, bucket)| bucket.usage.bytes > 0);
        let bucket = holding.max_by_key(|(_, bucket)| (!bucket.is_reserved, bucket.usage.bytes));
        let locker = bucket.and_then(|(locker, _)| *locker);
        let is_in_it = |holder: &&Holder<T>| {
            holder.payer.tenant == id && holder.payer.locker == locker && holder.usage.bytes > 0
        };
        let mut holders: Vec<_> = self.requests.values().filter(is_in_it).collect();
        holders.sort_by_key(|holder| Reverse(holder.usage.bytes));
        let mut chosen = Vec::new();
        let mut reclaimed_bytes = 0;
        for holder in holders {
            if reclaimed_bytes > tenant.usage.bytes / RECLAIMED_PARTS {
                break;
            }
            reclaimed_bytes += holder.usage.bytes;
            chosen.push(&holder.handle);
        }
        chosen
    }
}

impl Tenant {
    /// Grants each bucket's claims in their order, for as long as they fit.
    fn serve<T>(&mut self, requests: &mut HashMap<RequestId, Holder<T>>, free_bytes: &mut usize) {
        if self.waiting == 0 {
            return;
        }
        for bucket in self.buckets.values_mut() {
            while let Some(next) = bucket.next()
                && (next.granted.is_closed() || bucket.allows(next.claim, self.usage, *free_bytes))
                && let Some(Waiter { claim, granted, .. }) = bucket.pop()
            {
                self.waiting -= 1;
                if let Some(holder) = requests.get_mut(&claim.request)
                    && granted.send(()).is_ok()
                {
                    bucket.grant(claim, &mut self.usage, &mut holder.usage, free_bytes);
                }
            }
        }
    }

    /// The least that it would hold if it were granted a claim that has waited long for memory.
    fn least_overdue_wish(&self, now: Instant) -> Option<usize> {
        let wish = |bucket: &Bucket| {
            let Waiter { claim, since, .. } = bucket.next()?;
            let is_overdue = now >= *since + STARVED_AFTER && bucket.has_place(*claim, self.usage);
            is_overdue.then(|| bucket.owner(self.usage).bytes + claim.bytes)
        };
        self.buckets.values().filter_map(wish).min()
    }
}

impl Bucket {
    fn next(&self) -> Option<&Waiter> {
        self.continuing.front().or(self.starting.front())
    }

    fn pop(&mut self) -> Option<Waiter> {
        self.continuing.pop_front().or_else(|| self.starting.pop_front())
    }

    /// How many of the waiting claims go before this one.
    fn place_in_queue(&self, claim: Claim, tenant: Usage) -> usize {
        if claim.purpose != Purpose::Continue {
            return self.continuing.len() + self.starting.len();
        }
        let owner = self.owner(tenant);
        let rank = owner.rank(claim.request);
        self.continuing.partition_point(|waiter| owner.rank(waiter.claim.request) <= rank)
    }

    /// The usage that counts as its tenant's.
    fn owner(&self, tenant: Usage) -> Usage {
        if self.is_reserved { self.usage } else { tenant }
    }

    /// Its tenant's usage and its own together.
    fn counted(&self, tenant: Usage) -> Usage {
        let owner = self.owner(tenant);
        Usage {
            bytes: owner.bytes + self.usage.bytes,
            requests: owner.requests + self.usage.requests,
            ..owner
        }
    }

    /// Whether the number of requests under way allows the claim.
    fn has_place(&self, claim: Claim, tenant: Usage) -> bool {
        claim.purpose != Purpose::Start || self.counted(tenant).requests < 2 * REQUESTS_MAX
    }

    fn has_room(&self, claim: Claim, tenant: Usage, free_bytes: usize) -> bool {
        self.has_place(claim, tenant)
            && claim.bytes <= room(claim.purpose, self.counted(tenant).bytes, free_bytes)
    }

    /// Whether the claim is within the rule, or may overdraw.
    fn allows(&self, claim: Claim, tenant: Usage, free_bytes: usize) -> bool {
        let may_overdraw = claim.purpose == Purpose::Continue
            && claim.bytes <= free_bytes
            && self.owner(tenant).overdrawing.is_none_or(|request| request == claim.request);
        may_overdraw || self.has_room(claim, tenant, free_bytes)
    }

    /// Books a claim that it [`allows`](Self::allows).
    fn grant(
        &mut self,
        claim: Claim,
        tenant: &mut Usage,
        holder: &mut Usage,
        free_bytes: &mut usize,
    ) {
        if !self.has_room(claim, *tenant, *free_bytes) {
            let owner = if self.is_reserved { &mut self.usage } else { &mut *tenant };
            owner.overdrawing = Some(claim.request);
        }
        *free_bytes -= claim.bytes;
        for usage in [tenant, &mut self.usage, holder] {
            usage.bytes += claim.bytes;
            usage.requests += usize::from(claim.purpose == Purpose::Start);
        }
    }
}

impl Usage {
    /// Orders the requests that wait to go on: first the one that overdraws, and then by age.
    fn rank(self, request: RequestId) -> impl Ord {
        (self.overdrawing != Some(request), request)
    }
}

/// The most bytes that can be taken within the rule. Each counts for both the tenant and the
/// bucket, and leaves one byte fewer free.
fn room(purpose: Purpose, counted_bytes: usize, free_bytes: usize) -> usize {
    let percent = purpose.percent_of_free();
    (percent * free_bytes).saturating_sub(100 * counted_bytes) / (200 + percent)
}

#[cfg(test)]
pub mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    pub fn payer(tenant: u64, locker: u64) -> Payer {
        let tenant = TenantId::of_locker(LockerId(tenant));
        Payer { tenant, locker: Some(LockerId(locker)), floor: Floor::NONE }
    }

    fn reserved(payer: Payer) -> Payer {
        Payer { floor: Floor { bytes_per_s: 1, iops: 0 }, ..payer }
    }

    fn claim(ledger: &mut Ledger<Payer>, payer: Payer, bytes: usize) -> Claim {
        Claim { request: ledger.open(payer, payer), bytes, purpose: Purpose::Start }
    }

    /// Starts requests of `bytes` each, until one does not fit.
    fn flood(ledger: &mut Ledger<Payer>, payer: Payer, bytes: usize) -> Vec<RequestId> {
        let start = || {
            let claim = claim(ledger, payer, bytes);
            ledger.try_take(claim).then_some(claim.request)
        };
        std::iter::from_fn(start).collect()
    }

    #[test]
    fn a_flood_leaves_room_for_its_own_requests_the_next_bucket_and_the_next_tenant() {
        let mut ledger = Ledger::new(700 * MIB);
        let first = flood(&mut ledger, payer(1, 1), MIB);
        assert_eq!(first.len(), 300);
        let more = Claim { request: first[0], bytes: 50 * MIB, purpose: Purpose::Continue };
        assert!(ledger.try_take(more));

        assert_eq!(flood(&mut ledger, payer(1, 2), MIB).len(), 50);
        assert_eq!(flood(&mut ledger, payer(2, 3), MIB).len(), 128);
    }

    #[test]
    fn many_buckets_give_a_tenant_no_more_and_do_not_shut_out_its_reserved_one() {
        let mut ledger = Ledger::new(1000 * MIB);
        for locker in 0..100 {
            flood(&mut ledger, payer(1, locker), MIB);
        }
        assert!(ledger.used_bytes() <= 600 * MIB);
        assert!(flood(&mut ledger, payer(1, 100), MIB).is_empty());
        assert!(flood(&mut ledger, reserved(payer(1, 101)), MIB).len() > 150);
    }

    #[test]
    fn requests_that_fill_their_share_and_all_need_more_end_one_by_one_from_the_oldest() {
        let mut ledger = Ledger::new(70 * MIB);
        let requests = flood(&mut ledger, payer(1, 1), 10 * MIB);
        let more = |request| Claim { request, bytes: 20 * MIB, purpose: Purpose::Continue };
        assert!(ledger.try_take(more(requests[0])));
        assert!(!ledger.try_take(more(requests[2])));
        let mut youngest = ledger.wait(more(requests[2]), Instant::now());
        let mut older = ledger.wait(more(requests[1]), Instant::now());

        // The one that overdraws gets all that is free, and no more.
        assert!(ledger.try_take(more(requests[0])));
        assert!(!ledger.try_take(more(requests[0])));

        ledger.close(requests[0]);
        assert!(older.try_recv().is_ok() && youngest.try_recv().is_err());
        ledger.close(requests[1]);
        assert!(youngest.try_recv().is_ok());
    }

    #[test]
    fn a_tenant_overdraws_in_one_bucket_at_a_time_and_in_each_reserved_one() {
        let mut ledger = Ledger::new(1000 * MIB);
        let mut takes = |payer, bytes| {
            let start = claim(&mut ledger, payer, 1);
            assert!(ledger.try_take(start));
            ledger.try_take(Claim { bytes, purpose: Purpose::Continue, ..start })
        };
        assert!(takes(payer(1, 1), 510 * MIB));
        assert!(!takes(payer(1, 2), 300 * MIB));
        assert!(takes(reserved(payer(1, 3)), 300 * MIB));
    }

    #[test]
    fn small_requests_are_limited_by_their_number() {
        let mut ledger = Ledger::new(1000 * MIB);
        assert_eq!(flood(&mut ledger, payer(1, 1), 1).len(), REQUESTS_MAX);
        assert_eq!(flood(&mut ledger, payer(1, 2), 1).len(), REQUESTS_MAX / 2);
        assert_eq!(flood(&mut ledger, reserved(payer(1, 3)), 1).len(), REQUESTS_MAX);
        assert_eq!(flood(&mut ledger, payer(2, 4), 1).len(), REQUESTS_MAX);
    }

    #[test]
    fn claims_are_granted_in_order_and_a_withdrawn_one_takes_nothing() {
        let mut ledger = Ledger::new(70 * MIB);
        let held = flood(&mut ledger, payer(1, 1), 10 * MIB);
        let claims = [10 * MIB, 10 * MIB, 1].map(|bytes| claim(&mut ledger, payer(1, 1), bytes));
        let [withdrawn, mut large, mut small] = claims.map(|one| ledger.wait(one, Instant::now()));
        drop(withdrawn);
        ledger.close(held[0]);
        assert!(large.try_recv().is_ok() && small.try_recv().is_err());
        ledger.close(held[1]);
        assert!(small.try_recv().is_ok());

        claims.iter().for_each(|claim| ledger.close(claim.request));
        ledger.close(held[2]);
        ledger.serve_all();
        assert_eq!((ledger.used_bytes(), ledger.waiting(), ledger.tenants.len()), (0, 0, 0));
    }

    #[test]
    fn the_largest_holder_gives_way_to_a_starved_tenant_and_not_to_its_own_requests() {
        let mut ledger = Ledger::new(700 * MIB);
        let largest = flood(&mut ledger, payer(0, 0), MIB);
        let now = Instant::now();
        let own = claim(&mut ledger, payer(0, 0), MIB);
        let _own = ledger.wait(own, now);
        assert!(ledger.to_reclaim(now + STARVED_AFTER).is_empty());

        for tenant in 1..20 {
            flood(&mut ledger, payer(tenant, tenant), MIB);
        }
        let late = claim(&mut ledger, payer(20, 20), 8 * MIB);
        assert!(!ledger.try_take(late));
        let mut late = ledger.wait(late, now);
        assert!(ledger.to_reclaim(now).is_empty());
        assert_eq!(ledger.to_reclaim(now + STARVED_AFTER), [&payer(0, 0); 19]);
        largest[..19].iter().for_each(|request| ledger.close(*request));
        ledger.serve_all();
        assert!(late.try_recv().is_ok());
    }
}
