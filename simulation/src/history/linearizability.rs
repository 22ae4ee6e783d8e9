//! Whether the calls on one object could have taken effect one at a time, each between its start
//! and its end, with the answers that they got (Wing and Gong's search, with a memo).

use std::collections::HashSet;

use super::model::State;
use super::{Answer, Event};

/// A point in the search: the events that have taken effect, and the state that they left.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Point {
    done: Vec<bool>,
    state: State,
}

pub fn is_linearizable(events: &[Event]) -> bool {
    let mut events: Vec<_> = events.iter().collect();
    events.sort_by_key(|event| event.deadline());
    let start = Point { done: vec![false; events.len()], state: State::Absent };
    let mut seen = HashSet::from([start.clone()]);
    let mut stack = vec![start];
    while let Some(Point { done, state }) = stack.pop() {
        let waiting = || events.iter().enumerate().filter(|(index, _)| !done[*index]);
        // A call that got no answer need never take effect.
        let Some((_, first)) = waiting().find(|(_, event)| event.answer != Answer::Unknown) else {
            return true;
        };
        // The one that ended first goes on the stack last, and so is tried first.
        for (index, event) in waiting().rev().filter(|(_, event)| event.start < first.end) {
            let Some(state) = state.step(event.call, &event.answer) else { continue };
            let mut next = Point { done: done.clone(), state };
            next.done[index] = true;
            if seen.insert(next.clone()) {
                stack.push(next);
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Answer::*;
    use crate::history::Call::{self, *};
    use crate::history::{Content, Expected, Payload};

    const A: Payload = Payload { write: 1, words: 10 };
    const B: Payload = Payload { write: 2, words: 20 };

    fn holds(events: &[(u64, u64, Call, Answer)]) -> bool {
        let event = |(start, end, call, answer)| Event { start, end, call, answer };
        is_linearizable(&events.iter().cloned().map(event).collect::<Vec<_>>())
    }

    /// Whether calls that do not overlap can get these answers.
    fn holds_in_turn(calls: &[(Call, Answer)]) -> bool {
        let timed = (0..).zip(calls.to_vec());
        let events = timed.map(|(turn, (call, answer))| (2 * turn, 2 * turn + 1, call, answer));
        holds(&events.collect::<Vec<_>>())
    }

    fn wrote(version: u64, size: u32) -> Answer {
        Written { version, size }
    }

    fn read(version: u64, content: impl Into<Content>) -> Answer {
        Read { version, content: content.into() }
    }

    #[test]
    fn a_read_may_be_old_only_while_the_write_is_under_way() {
        let with_read_from = |start| {
            holds(&[
                (0, 1, Put(A), wrote(1, 10)),
                (2, 5, Put(B), wrote(2, 20)),
                (start, 9, Get, read(1, A)),
            ])
        };
        assert!(with_read_from(4));
        assert!(!with_read_from(6));
    }

    #[test]
    fn an_unanswered_write_lands_late_or_never_and_at_most_once() {
        let with_reads =
            |first, second| holds_in_turn(&[(Append(A), Unknown), (Get, first), (Get, second)]);
        assert!(with_reads(Absent, Absent));
        assert!(with_reads(Absent, read(7, A)));
        assert!(!with_reads(read(7, A), Absent));
        assert!(!with_reads(read(7, A), read(8, Content::from(A).overwritten(10, A))));
    }

    #[test]
    fn of_two_racing_calls_only_one_wins_a_condition_or_an_offset() {
        let create = |payload| PutIf(Expected::Absent, payload);
        assert!(holds(&[(0, 3, create(A), ConditionFailed), (1, 2, create(B), wrote(1, 20))]));
        assert!(!holds(&[(0, 3, create(A), wrote(2, 10)), (1, 2, create(B), wrote(1, 20))]));
        assert!(holds(&[(0, 3, Append(A), wrote(2, 30)), (1, 2, Append(B), wrote(1, 20))]));
        assert!(!holds(&[(0, 3, Append(A), wrote(2, 10)), (1, 2, Append(B), wrote(1, 20))]));
    }

    #[test]
    fn bytes_that_a_truncation_cut_off_do_not_come_back() {
        let then_reads = |content| {
            holds_in_turn(&[
                (Upload(B), wrote(1, 20)),
                (Truncate { size: 5 }, wrote(2, 5)),
                (WriteAt { offset: 8, payload: A }, wrote(3, 18)),
                (Get, read(3, content)),
            ])
        };
        assert!(then_reads(Content::from(B).resized(5).overwritten(8, A)));
        assert!(!then_reads(Content::from(B).resized(8).overwritten(8, A)));
    }

    #[test]
    fn a_replaced_object_stays_in_its_list_and_a_deleted_one_leaves_it() {
        let then_lists = |between, answer| {
            holds_in_turn(&[
                (Put(A), wrote(1, 10)),
                (ListInsert, Inserted),
                between,
                (Put(B), wrote(2, 20)),
                (ListMembers, answer),
            ])
        };
        assert!(then_lists((AbortUpload(B), Aborted), Member { version: 2 }));
        assert!(!then_lists((AbortUpload(B), Aborted), Member { version: 1 }));
        assert!(!then_lists((AbortUpload(B), Aborted), NotMember));
        assert!(then_lists((Delete, Deleted), NotMember));
        assert!(!then_lists((Delete, Deleted), Member { version: 2 }));
    }
}
