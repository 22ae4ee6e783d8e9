//! Whose work is next. The caller passes the clock in, as seconds.

use std::collections::{BTreeSet, VecDeque};

use berth_types::id::LockerId;
use berth_types::tenant::{Floor, Payer, TenantId};

use crate::ranking::Ranking;

/// A locker may save up this many seconds' worth of its floor.
const SAVED_S: f64 = 0.25;
/// Tenants and lockers that have been idle for this long are forgotten.
const IDLE_S: f64 = 1.0;

/// What a reservation is worth, in the unit that costs are counted in.
#[derive(Clone, Copy, Debug, Default)]
pub struct FloorPrice {
    /// For each reserved small request.
    pub request: f64,
    /// For each reserved MiB.
    pub mebibyte: f64,
}

impl FloorPrice {
    /// For a queue in which a reservation counts for nothing.
    pub const NONE: Self = Self { request: 0.0, mebibyte: 0.0 };

    fn per_second(self, floor: Floor) -> f64 {
        let mebibytes = floor.bytes_per_s as f64 / f64::from(1 << 20);
        floor.iops as f64 * self.request + mebibytes * self.mebibyte
    }
}

/// A tenant, and one of its lockers or none.
pub type Account = (TenantId, Option<LockerId>);

pub fn account(payer: &Payer) -> Account {
    (payer.tenant, payer.locker)
}

/// Items that wait, and what each tenant and locker has been served and holds.
pub struct Order<T> {
    tenants: Ranking<TenantId, Tenant<T>>,
    /// The lockers with a floor that have items waiting.
    reserved: BTreeSet<Account>,
    waiting: usize,
    price: FloorPrice,
    /// Service counts against a tenant or a locker up to this much.
    lead_max: u64,
    swept: f64,
}

struct Tenant<T> {
    lockers: Ranking<Option<LockerId>, Locker<T>>,
    usage: Usage,
}

struct Locker<T> {
    items: VecDeque<T>,
    held: u64,
    floor_per_s: f64,
    /// What it may still be served ahead of all others, as of `seen`.
    due: f64,
    seen: f64,
}

/// What a tenant or a locker has in the order.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub waiting: usize,
    pub held: u64,
}

impl<T> Default for Tenant<T> {
    fn default() -> Self {
        Self { lockers: Ranking::default(), usage: Usage::default() }
    }
}

impl<T> Default for Locker<T> {
    fn default() -> Self {
        Self { items: VecDeque::new(), held: 0, floor_per_s: 0.0, due: 0.0, seen: f64::MIN }
    }
}

impl<T> Locker<T> {
    fn is_due(&mut self, now: f64) -> bool {
        let earned = self.floor_per_s * (now - self.seen).min(IDLE_S);
        self.due = (self.due + earned).min(self.floor_per_s * SAVED_S);
        self.seen = now;
        self.due > 0.0
    }
}

/// A payer's place in the order when a request of its arrives.
pub struct Standing {
    pub tenant: Usage,
    pub locker: Usage,
    /// Its locker has had less than its floor.
    pub is_due: bool,
}

impl<T> Order<T> {
    pub fn new(price: FloorPrice, lead_max: u64) -> Self {
        let tenants = Ranking::default();
        Self { tenants, reserved: BTreeSet::new(), waiting: 0, price, lead_max, swept: 0.0 }
    }

    pub fn waiting(&self) -> usize {
        self.waiting
    }

    /// Notes a request of `payer`, and with it the floor that its locker now has.
    pub fn arrive(&mut self, payer: &Payer, now: f64) -> Standing {
        if now - self.swept > IDLE_S {
            self.forget_idle(now);
        }
        let tenant = self.tenants.value(payer.tenant);
        let locker = tenant.lockers.value(payer.locker);
        locker.floor_per_s = self.price.per_second(payer.floor);
        Standing {
            tenant: tenant.usage,
            locker: Usage { waiting: locker.items.len(), held: locker.held },
            is_due: locker.is_due(now),
        }
    }

    /// How much more a tenant has been served than those that wait.
    pub fn lead(&self, tenant: TenantId) -> u64 {
        self.tenants.lead(tenant)
    }

    pub fn push(&mut self, account: Account, item: T) {
        let tenant = self.tenants.value(account.0);
        let locker = tenant.lockers.value(account.1);
        locker.items.push_back(item);
        if locker.floor_per_s > 0.0 {
            self.reserved.insert(account);
        }
        tenant.lockers.set_waiting(account.1, true);
        tenant.usage.waiting += 1;
        self.tenants.set_waiting(account.0, true);
        self.waiting += 1;
    }

    /// Takes the first item of the locker that is furthest short of its floor, among those whose
    /// holdings `fits` allows. That is given what the tenant holds, and what the locker does.
    pub fn pop_due(&mut self, now: f64, fits: impl Fn(u64, u64) -> bool) -> Option<(Account, T)> {
        let mut neediest: Option<(f64, Account)> = None;
        for &account in &self.reserved {
            let tenant = self.tenants.value(account.0);
            let locker = tenant.lockers.value(account.1);
            if locker.is_due(now) && fits(tenant.usage.held, locker.held) {
                let short_s = locker.due / locker.floor_per_s;
                if neediest.is_none_or(|(most, _)| short_s > most) {
                    neediest = Some((short_s, account));
                }
            }
        }
        self.take(neediest?.1)
    }

    /// Takes the next item in fair order. `fits` is given what a tenant holds, and its next item.
    /// A tenant that it refuses is passed over until it releases something, or adds an item.
    pub fn pop(&mut self, fits: impl Fn(u64, &T) -> bool) -> Option<(Account, T)> {
        loop {
            let tenant_id = self.tenants.first()?;
            let tenant = self.tenants.value(tenant_id);
            let locker_id = tenant.lockers.first()?;
            if fits(tenant.usage.held, tenant.lockers.value(locker_id).items.front()?) {
                return self.take((tenant_id, locker_id));
            }
            self.tenants.set_waiting(tenant_id, false);
        }
    }

    fn take(&mut self, account: Account) -> Option<(Account, T)> {
        let tenant = self.tenants.value(account.0);
        let items = &mut tenant.lockers.value(account.1).items;
        let item = items.pop_front()?;
        if items.is_empty() {
            tenant.lockers.set_waiting(account.1, false);
            self.reserved.remove(&account);
        }
        tenant.usage.waiting -= 1;
        if tenant.usage.waiting == 0 {
            self.tenants.set_waiting(account.0, false);
        }
        self.waiting -= 1;
        Some((account, item))
    }

    /// Counts `cost` as served, and `held` as held until it is released.
    pub fn charge(&mut self, account: Account, cost: u64, held: u64) {
        let tenant = self.tenants.charge(account.0, cost, self.lead_max);
        tenant.usage.held += held;
        let locker = tenant.lockers.charge(account.1, cost, self.lead_max);
        locker.held += held;
        // What a locker gets beyond its floor leaves it no debt.
        if locker.due > 0.0 {
            locker.due -= cost as f64;
        }
    }

    pub fn release(&mut self, account: Account, held: u64) {
        let tenant = self.tenants.value(account.0);
        tenant.usage.held -= held;
        tenant.lockers.value(account.1).held -= held;
        if tenant.usage.waiting > 0 {
            self.tenants.set_waiting(account.0, true);
        }
    }

    fn forget_idle(&mut self, now: f64) {
        self.swept = now;
        self.tenants.retain(|tenant| {
            tenant.lockers.retain(|locker| locker.held > 0 || now - locker.seen < IDLE_S);
            !tenant.lockers.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PRICE: FloorPrice = FloorPrice { request: 1.0, mebibyte: 0.0 };

    fn payer(tenant: &str, locker: u64, iops: u64) -> Payer {
        let floor = Floor { bytes_per_s: 0, iops };
        Payer { tenant: TenantId::of_owner(tenant), locker: Some(LockerId(locker)), floor }
    }

    /// Serves 12,000 units in ten seconds to payers that always have work of a cost of their own.
    /// Gives what each got.
    fn shares(payers: &[(Payer, u64)]) -> Vec<u64> {
        let mut order = Order::new(PRICE, 1000);
        for (index, (payer, _)) in payers.iter().enumerate() {
            order.arrive(payer, 0.0);
            order.push(account(payer), index);
        }
        let mut got = vec![0; payers.len()];
        let mut total = 0;
        while total < 12_000 {
            let now = total as f64 / 1200.0;
            let next = order.pop_due(now, |_, _| true).or_else(|| order.pop(|_, _| true));
            let (account, index) = next.unwrap();
            let (payer, cost) = &payers[index];
            order.charge(account, *cost, 0);
            order.arrive(payer, now);
            order.push(account, index);
            got[index] += cost;
            total += cost;
        }
        got
    }

    fn assert_near(got: &[u64], expected: &[u64]) {
        let is_near = got.iter().zip(expected).all(|(got, expected)| got.abs_diff(*expected) <= 60);
        assert!(is_near, "{got:?}, not {expected:?}");
    }

    #[test]
    fn neither_more_lockers_nor_costlier_requests_get_a_tenant_more() {
        let many = [1, 2, 3].map(|locker| (payer("many", locker, 0), 1));
        let payers = [&many[..], &[(payer("costly", 4, 0), 50), (payer("plain", 5, 0), 1)]];
        assert_near(&shares(&payers.concat()), &[1333, 1333, 1333, 4000, 4000]);
    }

    #[test]
    fn a_floor_holds_against_many_tenants_and_against_its_own() {
        let mut payers = vec![(payer("0", 1000, 600), 1)];
        payers.extend((0..100).map(|tenant| (payer(&tenant.to_string(), tenant, 0), 1)));
        let got = shares(&payers);
        assert!((6000..6300).contains(&got[0]), "{got:?}");
        assert_near(&got[2..], &[60; 99]);
    }

    #[test]
    fn idle_tenants_are_forgotten_and_those_that_hold_something_are_not() {
        let mut order = Order::<()>::new(PRICE, 1000);
        let holder = payer("holder", 1, 0);
        order.arrive(&payer("idle", 2, 0), 0.0);
        order.charge(account(&payer("idle", 2, 0)), 9, 0);
        order.arrive(&holder, 0.0);
        order.charge(account(&holder), 7, 7);
        assert_eq!(order.arrive(&holder, 5.0).tenant.held, 7);
        assert_eq!(order.lead(TenantId::of_owner("idle")), 0);
    }
}
