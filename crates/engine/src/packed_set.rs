//! An ordered set that costs little more memory than its items.
//!
//! A hash table or a `BTreeMap` can be half empty, and a hash table stalls while it grows.

use std::collections::BTreeMap;

const LEAF_MAX: usize = 512;
const LEAF_MIN: usize = LEAF_MAX / 4;
const SPARE_MAX: usize = 8;

pub trait Keyed: Copy {
    fn key(&self) -> u64;
}

impl Keyed for u64 {
    fn key(&self) -> u64 {
        *self
    }
}

pub struct PackedSet<T> {
    /// Sorted leaves, each under the least key that it may hold. Only the leaf at 0, which
    /// always exists, may hold fewer than `LEAF_MIN`.
    leaves: BTreeMap<u64, Vec<T>>,
    len: usize,
}

impl<T> Default for PackedSet<T> {
    fn default() -> Self {
        Self { leaves: BTreeMap::from([(0, Vec::new())]), len: 0 }
    }
}

impl<T: Keyed> PackedSet<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: u64) -> Option<T> {
        let (_, leaf) = self.leaves.range(..=key).next_back()?;
        leaf.binary_search_by_key(&key, T::key).ok().map(|at| leaf[at])
    }

    /// The items from `key` on, in order.
    pub fn iter_from(&self, key: u64) -> impl Iterator<Item = T> {
        let first = self.leaves.range(..=key).next_back().map_or(0, |(&bound, _)| bound);
        self.leaves
            .range(first..)
            .flat_map(move |(_, leaf)| &leaf[leaf.partition_point(|item| item.key() < key)..])
            .copied()
    }

    pub fn last_before(&self, key: u64) -> Option<T> {
        self.leaves.range(..key).rev().find_map(|(_, leaf)| {
            leaf[..leaf.partition_point(|item| item.key() < key)].last().copied()
        })
    }

    /// Adds an item, unless its key is taken.
    pub fn insert(&mut self, item: T) -> bool {
        let (bound, leaf) = self.leaf_mut(item.key());
        let Err(at) = leaf.binary_search_by_key(&item.key(), T::key) else { return false };
        if leaf.len() == leaf.capacity() {
            leaf.reserve_exact(SPARE_MAX);
        }
        leaf.insert(at, item);
        if leaf.len() > LEAF_MAX {
            self.split(bound);
        }
        self.len += 1;
        true
    }

    pub fn remove(&mut self, key: u64) -> Option<T> {
        let (bound, leaf) = self.leaf_mut(key);
        let item = leaf.remove(leaf.binary_search_by_key(&key, T::key).ok()?);
        if leaf.len() < LEAF_MIN && bound != 0 {
            self.merge_down(bound);
        } else if leaf.capacity() - leaf.len() > SPARE_MAX {
            leaf.shrink_to(leaf.len() + 1);
        }
        self.len -= 1;
        Some(item)
    }

    fn leaf_mut(&mut self, key: u64) -> (u64, &mut Vec<T>) {
        let (&bound, leaf) = self.leaves.range_mut(..=key).next_back().expect("leaf 0 exists");
        (bound, leaf)
    }

    fn split(&mut self, bound: u64) {
        let (_, leaf) = self.leaf_mut(bound);
        let upper = leaf.split_off(leaf.len() / 2);
        // A copy frees the whole allocation for the next leaf that grows; shrinking would not.
        *leaf = leaf.to_vec();
        self.leaves.insert(upper[0].key(), upper);
    }

    fn merge_down(&mut self, bound: u64) {
        let items = self.leaves.remove(&bound).unwrap_or_default();
        let (lower_bound, lower) = self.leaf_mut(bound);
        lower.reserve_exact(items.len());
        lower.extend(items);
        if lower.len() > LEAF_MAX {
            self.split(lower_bound);
        }
    }

    /// Heap memory, with a half-empty tree above the leaves and a header on each allocation.
    #[cfg(test)]
    pub fn heap_bytes(&self) -> usize {
        self.leaves.values().map(|leaf| leaf.capacity() * size_of::<T>() + 2 * 32 + 16).sum()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn it_agrees_with_a_btree_while_it_grows_and_shrinks() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut set = PackedSet::default();
        let mut model = BTreeSet::new();
        for insert_percent in [90, 5, 60, 0] {
            for _ in 0..15_000 {
                let key = rng.u64(..5_000);
                if rng.u32(..100) < insert_percent {
                    assert_eq!(set.insert(key), model.insert(key));
                } else {
                    assert_eq!(set.remove(key), model.take(&key));
                }
                let key = rng.u64(..5_000);
                assert_eq!(set.get(key), model.get(&key).copied());
                assert_eq!(set.last_before(key), model.range(..key).next_back().copied());
                assert_eq!(set.iter_from(key).next(), model.range(key..).next().copied());
            }
            assert_eq!(set.len(), model.len());
            assert!(set.iter_from(0).eq(model.iter().copied()));
        }
    }
}
