//! Decides which connections give way when there are too many.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use berth_types::id::LockerId;
use berth_types::tenant::{Floor, Payer, TenantId};

/// A new connection has this long to prove itself, and a tenant's this long to send its next
/// request. Without that, a flood of new connections would close each other's before it is used.
const GRACE: Duration = Duration::from_secs(2);
/// Unproven connections get no grace while they are more than one in so many.
const UNPROVEN_PARTS: usize = 4;

/// What a connection is doing, in the order in which they give way.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum State {
    Unproven,
    Idle,
    Busy,
}

#[derive(Clone, Copy)]
pub struct Candidate {
    pub state: State,
    pub payer: Payer,
    /// The time since a tenant last finished a request on it, or else since it was opened.
    pub age: Duration,
}

/// The indexes of 1 to `count` connections to close, unless there are none.
pub fn choose(all: &[Candidate], count: usize) -> Vec<usize> {
    let select = |wanted: &dyn Fn(&Candidate) -> bool| -> Vec<usize> {
        (0..all.len()).filter(|index| wanted(&all[*index])).collect()
    };
    let unproven = all.iter().filter(|one| one.state == State::Unproven).count();
    let is_crowded = unproven > all.len() / UNPROVEN_PARTS;

    let mut chosen =
        select(&|one| one.state == State::Unproven && (is_crowded || one.age >= GRACE));
    if chosen.is_empty() {
        chosen = select(&|one| one.state == State::Idle && one.age >= GRACE);
    }
    if chosen.is_empty() {
        let tenant = commonest(all.iter().map(|one| one.payer.tenant));
        let in_tenant = |one: &&Candidate| Some(one.payer.tenant) == tenant;
        let unreserved = all.iter().filter(in_tenant).filter(|one| one.payer.floor == Floor::NONE);
        let payers = all.iter().filter(in_tenant);
        let bucket =
            commonest(unreserved.map(bucket_of)).or_else(|| commonest(payers.map(bucket_of)));
        chosen = select(&|one| Some(bucket_of(one)) == bucket);
    }
    chosen.sort_by_key(|index| (all[*index].state, Reverse(all[*index].age)));
    chosen.truncate(count);
    chosen
}

fn bucket_of(one: &Candidate) -> (TenantId, Option<LockerId>) {
    (one.payer.tenant, one.payer.locker)
}

fn commonest<T: Eq + Hash>(values: impl Iterator<Item = T>) -> Option<T> {
    let mut counts = HashMap::<T, usize>::new();
    values.for_each(|value| *counts.entry(value).or_default() += 1);
    counts.into_iter().max_by_key(|(_, count)| *count).map(|(value, _)| value)
}

#[cfg(test)]
mod tests {

    use super::*;

    fn of(owner: &str, locker: u64, state: State, age_s: u64) -> Candidate {
        let tenant = Payer::tenant(TenantId::of_owner(owner));
        let payer = Payer { locker: Some(LockerId(locker)), ..tenant };
        Candidate { state, payer, age: Duration::from_secs(age_s) }
    }

    fn stranger(age_s: u64) -> Candidate {
        let age = Duration::from_secs(age_s);
        Candidate { state: State::Unproven, payer: Payer::STRANGERS, age }
    }

    #[test]
    fn unproven_connections_go_first_then_idle_ones_then_the_largest_tenants() {
        let mut all = vec![of("small", 1, State::Busy, 99), of("small", 1, State::Idle, 50)];
        all.extend([stranger(3), of("large", 2, State::Busy, 9)]);
        all.extend([of("large", 2, State::Busy, 1); 8]);
        assert_eq!(choose(&all, 4), [2]);
        all.remove(2);
        assert_eq!(choose(&all, 4), [1]);
        all.remove(1);
        assert_eq!(choose(&all, 2), [1, 2]);
    }

    #[test]
    fn a_flood_that_reconnects_closes_neither_a_newcomer_nor_a_connection_between_requests() {
        let mut all = vec![stranger(0), of("small", 1, State::Idle, 0)];
        all.extend([of("large", 2, State::Busy, 0); 8]);
        assert_eq!(choose(&all, 2), [2, 3]);
        all.extend([stranger(1); 8]);
        assert_eq!(choose(&all, 2), [10, 11]);
    }

    #[test]
    fn a_reserved_bucket_outlasts_its_tenants_others() {
        let mut reserved = of("large", 1, State::Busy, 9);
        reserved.payer.floor.iops = 1;
        let all = [reserved, reserved, of("large", 2, State::Busy, 1)];
        assert_eq!(choose(&all, 4), [2]);
        assert_eq!(choose(&all[..2], 1), [0]);
    }
}
