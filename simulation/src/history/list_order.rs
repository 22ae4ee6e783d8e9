//! Whether a list showed its members in the order of their insertion.
//!
//! Each object's own history settles whether it is a member. Only the order spans several objects.

use std::collections::{BTreeMap, BTreeSet};

use super::{Answer, Call, Event};

/// What one read of a list showed.
#[derive(Debug)]
pub struct Listing {
    /// When the read ended.
    pub end: u64,
    /// The numbers of the objects, in the list's order.
    pub members: Vec<u64>,
}

/// Whether each member appears once, and has an insertion that can have followed those of the
/// members before it.
pub fn is_in_insertion_order(listing: &Listing, histories: &BTreeMap<u64, Vec<Event>>) -> bool {
    let may_have_inserted = |event: &&Event| {
        matches!(event.call, Call::ListInsert)
            && matches!(event.answer, Answer::Inserted | Answer::Unknown)
            && event.start < listing.end
    };
    // Each insertion is put as early as it can be, which leaves the most room for the later ones.
    let earliest_insertion = |after: u64, member: &u64| {
        let insertions = histories.get(member)?.iter().filter(may_have_inserted);
        let late_enough = insertions.filter(|event| event.deadline() > after);
        late_enough.map(|event| event.start.max(after)).min()
    };
    let distinct: BTreeSet<_> = listing.members.iter().collect();
    distinct.len() == listing.members.len()
        && listing.members.iter().try_fold(0, earliest_insertion).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_members_whose_insertions_overlap_may_come_in_either_order() {
        let inserted = |start, end| {
            vec![Event { start, end, call: Call::ListInsert, answer: Answer::Inserted }]
        };
        let histories = [(1, inserted(1, 2)), (2, inserted(3, 6)), (3, inserted(4, 5))].into();
        let holds = |members: &[u64]| {
            is_in_insertion_order(&Listing { end: 9, members: members.into() }, &histories)
        };
        assert!(holds(&[1, 2, 3]) && holds(&[1, 3, 2]));
        assert!(!holds(&[2, 1, 3]));
        assert!(!holds(&[2, 2]));
        assert!(!holds(&[1, 4]));
    }
}
