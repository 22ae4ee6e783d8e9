//! Compares the members' checksums of their state, taken at the same places in the log.

use std::collections::{BTreeMap, BTreeSet};

use crate::storage::map::{Checkpoint, Totals};

/// A dispute ends unsettled after this many rounds in which no member has repeated it.
const DISPUTE_ROUNDS: u32 = 30;

/// How one member's state compares with the others', and at which index.
#[derive(Debug, PartialEq)]
pub(super) enum Comparison {
    /// Too few members share a checkpoint with it.
    Nothing,
    /// A majority of the voters have its checksum.
    Confirmed(u64),
    /// Another voter differs, and neither has a majority.
    Disputed(u64),
    /// A majority of the voters share another checksum.
    Outvoted(u64),
}

/// Compares this member's checkpoints with the voters', from the newest back to the first on which
/// a majority agree. `checkpoints` are by member id.
pub(super) fn compare(
    own_id: u64,
    voters: &BTreeSet<u64>,
    checkpoints: &BTreeMap<u64, Vec<Checkpoint>>,
) -> Comparison {
    let mut dispute = None;
    for own in checkpoints.get(&own_id).into_iter().flatten().rev() {
        let of_voters = voters.iter().filter_map(|id| checkpoints.get(id)).flatten();
        let votes: Vec<Totals> =
            of_voters.filter(|other| other.index == own.index).map(|other| other.totals).collect();
        let has_majority = |totals: &&Totals| {
            votes.iter().filter(|vote| vote == totals).count() * 2 > voters.len()
        };
        match votes.iter().find(has_majority) {
            Some(agreed) if *agreed != own.totals => return Comparison::Outvoted(own.index),
            Some(_) => return dispute.unwrap_or(Comparison::Confirmed(own.index)),
            None if votes.iter().any(|vote| *vote != own.totals) => {
                dispute.get_or_insert(Comparison::Disputed(own.index));
            }
            None => {}
        }
    }
    dispute.unwrap_or(Comparison::Nothing)
}

/// A difference from another member that no majority has settled.
///
/// It outlasts a short silence or a restart of that member. A leader sends no snapshot during a
/// dispute, as the copy would give its state a majority, and so fence a member that may be right.
#[derive(Clone, Copy)]
pub(super) struct Dispute {
    index: u64,
    quiet_rounds: u32,
}

impl Dispute {
    /// The dispute that is open after a round with this `comparison`.
    pub fn after_round(open: Option<Self>, comparison: &Comparison) -> Option<Self> {
        match *comparison {
            Comparison::Disputed(index) => Some(Self { index, quiet_rounds: 0 }),
            Comparison::Confirmed(index) if index >= open?.index => None,
            _ => {
                let Self { index, quiet_rounds } = open?;
                let quiet_rounds = quiet_rounds + 1;
                (quiet_rounds < DISPUTE_ROUNDS).then_some(Self { index, quiet_rounds })
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Comparison::*;
    use super::*;

    /// Member 0's view among `voters` of them. A member's text has a letter for its state at each
    /// index, or a space where it took no checksum.
    fn compared(voters: std::ops::Range<u64>, members: &[&str]) -> Comparison {
        let checkpoint = |(index, state): (u64, u8)| {
            let mut totals = Totals::default();
            totals.add(b"key", &[state]);
            (state != b' ').then_some(Checkpoint { index, totals })
        };
        let of_member = |states: &&str| (0..).zip(states.bytes()).filter_map(checkpoint).collect();
        compare(0, &voters.collect(), &(0..).zip(members.iter().map(of_member)).collect())
    }

    #[test]
    fn only_a_majority_confirms_or_outvotes() {
        assert_eq!(compared(0..3, &["ab", "ab", "ax"]), Confirmed(1));
        assert_eq!(compared(0..3, &["ax", "ab", "ab"]), Outvoted(1));
        assert_eq!(compared(0..3, &["ax", "ab"]), Disputed(1));
        assert_eq!(compared(0..3, &["x", "y", "z"]), Disputed(0));
        assert_eq!(compared(0..5, &["x", "b", "b"]), Disputed(0));
        assert_eq!(compared(0..5, &["x", "b", "b", "b"]), Outvoted(0));
    }

    #[test]
    fn checksums_are_compared_only_at_the_same_index() {
        assert_eq!(compared(0..3, &["a ", " b", " b"]), Nothing);
        assert_eq!(compared(0..3, &["abc", "ab", "a"]), Confirmed(1));
        assert_eq!(compared(0..3, &["xyz", "ab", "a"]), Outvoted(0));
    }

    #[test]
    fn a_dispute_outlasts_a_missed_greeting_and_ends_by_a_majority_or_a_long_silence() {
        let is_open = |rounds: &[Comparison]| {
            let open = Dispute::after_round(None, &Disputed(5));
            rounds.iter().fold(open, Dispute::after_round).is_some()
        };
        assert!(is_open(&[Nothing, Confirmed(4)]));
        assert!(!is_open(&[Nothing, Confirmed(5)]));
        assert!(!is_open(&[const { Nothing }; DISPUTE_ROUNDS as usize]));
    }

    #[test]
    fn a_learner_is_judged_and_has_no_say() {
        assert_eq!(compared(1..4, &["x", "b", "b"]), Outvoted(0));
        assert_eq!(compared(0..3, &["b", "x", "", "x"]), Disputed(0));
    }
}
