//! Start-time fair queueing: of the members that wait, the one that has been served least is first.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;

/// Members with a value each, and the order of those that wait.
pub struct Ranking<K, V> {
    members: HashMap<K, Member<V>>,
    /// The members that wait, by how much they have been served.
    waiting: BTreeSet<(u64, K)>,
    /// How much the last member to be first had been served. Nobody counts as served less, so a
    /// member gains nothing by having been away.
    clock: u64,
}

#[derive(Default)]
struct Member<V> {
    served: u64,
    is_waiting: bool,
    value: V,
}

impl<K, V> Default for Ranking<K, V> {
    fn default() -> Self {
        Self { members: HashMap::new(), waiting: BTreeSet::new(), clock: 0 }
    }
}

impl<K: Copy + Ord + Hash, V: Default> Ranking<K, V> {
    /// A member's value. The member is added if it is new.
    pub fn value(&mut self, key: K) -> &mut V {
        &mut self.members.entry(key).or_default().value
    }

    /// Says whether a member waits.
    pub fn set_waiting(&mut self, key: K, is_waiting: bool) {
        let member = self.members.entry(key).or_default();
        if is_waiting && !member.is_waiting {
            member.served = member.served.max(self.clock);
            self.waiting.insert((member.served, key));
        } else if !is_waiting && member.is_waiting {
            self.waiting.remove(&(member.served, key));
        }
        member.is_waiting = is_waiting;
    }

    /// The member to serve next.
    pub fn first(&mut self) -> Option<K> {
        let (served, key) = *self.waiting.first()?;
        self.clock = self.clock.max(served);
        Some(key)
    }

    /// Counts `cost` as served, and gives the member's value. A member is never counted as more
    /// than `lead_max` ahead, so that what it took while nobody waited is not held against it.
    pub fn charge(&mut self, key: K, cost: u64, lead_max: u64) -> &mut V {
        let member = self.members.entry(key).or_default();
        let served = (member.served.max(self.clock) + cost).min(self.clock + lead_max.max(cost));
        if member.is_waiting {
            self.waiting.remove(&(member.served, key));
            self.waiting.insert((served, key));
        }
        member.served = served;
        &mut member.value
    }

    /// How much more a member has been served than the last that was first.
    pub fn lead(&self, key: K) -> u64 {
        self.members.get(&key).map_or(0, |member| member.served.saturating_sub(self.clock))
    }

    /// Forgets the members that do not wait, and that `keep` does not want.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut V) -> bool) {
        self.members.retain(|_, member| keep(&mut member.value) || member.is_waiting);
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }
}
