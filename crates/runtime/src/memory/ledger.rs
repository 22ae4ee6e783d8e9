//! Who holds how much of a pool, and who may have more. Nothing here waits.

use std::collections::HashMap;
use std::hash::Hash;

use berth_types::tenant::TenantId;

/// One request, with all its runs and buffers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Holder {
    /// An older request has a lower number.
    pub number: u64,
    pub tenant: TenantId,
    /// It reads stored data, which the budget must never make unreadable.
    pub may_overdraw: bool,
}

/// A holder's wish for more memory.
#[derive(Clone, Copy, PartialEq)]
pub struct Wish {
    pub holder: Holder,
    pub bytes: u64,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Granted,
    Wait,
    /// Only older requests could make room, and they wait too, perhaps for what this one holds.
    GiveWay,
    /// The request alone would pass its tenant's share.
    NeverFits,
}

pub struct Ledger {
    total_bytes: u64,
    held_bytes: u64,
    by_tenant: HashMap<TenantId, u64>,
    by_holder: HashMap<Holder, u64>,
    waiting: Vec<Wish>,
    overdraft: Option<Overdraft>,
}

/// What the one request that is past its tenant's share has taken outside the pool.
struct Overdraft {
    holder: Holder,
    bytes: u64,
}

fn amount<K: Hash + Eq>(amounts: &HashMap<K, u64>, key: K) -> u64 {
    amounts.get(&key).copied().unwrap_or(0)
}

fn subtract<K: Hash + Eq + Copy>(amounts: &mut HashMap<K, u64>, key: K, bytes: u64) {
    match amount(amounts, key) - bytes {
        0 => amounts.remove(&key),
        left => amounts.insert(key, left),
    };
}

impl Ledger {
    pub fn new(total_bytes: u64) -> Self {
        Self {
            total_bytes,
            held_bytes: 0,
            by_tenant: HashMap::new(),
            by_holder: HashMap::new(),
            waiting: Vec::new(),
            overdraft: None,
        }
    }

    /// The most that one tenant may hold.
    pub fn share_bytes(&self) -> u64 {
        self.total_bytes / 2
    }

    pub fn held_bytes(&self) -> u64 {
        self.held_bytes + self.overdraft.as_ref().map_or(0, |overdraft| overdraft.bytes)
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// Grants `wish`, or says why not.
    pub fn ask(&mut self, wish: Wish) -> Verdict {
        let Wish { holder, bytes } = wish;
        let own = amount(&self.by_holder, holder);
        let is_overdrawn = self.overdraft.as_ref().is_some_and(|it| it.holder == holder);
        if is_overdrawn || own + bytes > self.share_bytes() {
            return self.overdraw(wish);
        }
        let of_tenant = amount(&self.by_tenant, holder.tenant);
        if !self.fits(of_tenant + bytes, self.held_bytes + bytes) {
            let is_stuck = own > 0 && !self.fits_beside_older_waiters(wish);
            return if is_stuck { Verdict::GiveWay } else { Verdict::Wait };
        }
        if own == 0 && self.waiting.iter().any(|other| self.goes_first(other, holder)) {
            return Verdict::Wait;
        }
        self.count(holder, bytes);
        Verdict::Granted
    }

    /// Lets one request at a time go past its share. That one never waits for memory, so those
    /// that wait for it are in no deadlock.
    fn overdraw(&mut self, Wish { holder, bytes }: Wish) -> Verdict {
        if !holder.may_overdraw {
            return Verdict::NeverFits;
        }
        let overdraft = self.overdraft.get_or_insert(Overdraft { holder, bytes: 0 });
        if overdraft.holder != holder {
            return Verdict::Wait;
        }
        overdraft.bytes += bytes;
        Verdict::Granted
    }

    fn count(&mut self, holder: Holder, bytes: u64) {
        self.held_bytes += bytes;
        *self.by_tenant.entry(holder.tenant).or_default() += bytes;
        *self.by_holder.entry(holder).or_default() += bytes;
    }

    pub fn release(&mut self, holder: Holder, bytes: u64) {
        if let Some(overdraft) = self.overdraft.take_if(|overdraft| overdraft.holder == holder) {
            if amount(&self.by_holder, holder) + overdraft.bytes - bytes > self.share_bytes() {
                // What it has in the pool is within its share, so the overdraft covers these bytes.
                self.overdraft = Some(Overdraft { holder, bytes: overdraft.bytes - bytes });
                return;
            }
            // The rest moves into the pool, so that an unread answer keeps nobody from overdrawing.
            self.count(holder, overdraft.bytes);
        }
        self.held_bytes -= bytes;
        subtract(&mut self.by_tenant, holder.tenant, bytes);
        subtract(&mut self.by_holder, holder, bytes);
    }

    pub fn begin_wait(&mut self, wish: Wish) {
        self.waiting.push(wish);
    }

    pub fn end_wait(&mut self, wish: Wish) {
        if let Some(index) = self.waiting.iter().position(|other| *other == wish) {
            self.waiting.swap_remove(index);
        }
    }

    /// Whether a tenant may hold `of_tenant` bytes, while all hold `of_all`. The last eighth is for
    /// tenants that hold little, so that two with paused readers do not shut out the rest.
    fn fits(&self, of_tenant: u64, of_all: u64) -> bool {
        let is_small = of_tenant <= self.total_bytes / 16;
        let ceiling = if is_small { self.total_bytes } else { self.total_bytes / 8 * 7 };
        of_tenant <= self.share_bytes() && of_all <= ceiling
    }

    /// Whether `wish` would fit if all else had ended but the older requests that wait. When every
    /// holder waits, this is false for the youngest, so there is no deadlock.
    fn fits_beside_older_waiters(&self, Wish { holder, bytes }: Wish) -> bool {
        let mut of_tenant = bytes;
        let mut of_all = bytes;
        for (other, held) in &self.by_holder {
            let waits = self.waiting.iter().any(|wish| wish.holder == *other);
            if *other == holder || (waits && other.number < holder.number) {
                of_all += held;
                of_tenant += if other.tenant == holder.tenant { *held } else { 0 };
            }
        }
        self.fits(of_tenant, of_all)
    }

    /// Whether a request that has yet to start must let `waiter` go first. Otherwise a stream of
    /// small requests could keep a large one waiting.
    fn goes_first(&self, waiter: &Wish, new: Holder) -> bool {
        if waiter.holder.tenant == new.tenant {
            return waiter.holder.number < new.number;
        }
        let theirs = amount(&self.by_tenant, waiter.holder.tenant);
        theirs + waiter.bytes <= self.share_bytes() && theirs < amount(&self.by_tenant, new.tenant)
    }
}
