//! Whether the calls on one object could have taken effect one at a time, each between its start
//! and its end, with the answers that they got (Wing and Gong's search, with a memo).

use std::collections::HashSet;

/// A run of bytes that one call wrote: its unique number, and its length.
pub type Record = (u32, u32);

#[derive(Clone, Copy, Debug)]
pub enum Call {
    Get,
    Put(Record),
    /// If the object is at this version, or with `None` if it is absent.
    PutIf(Option<u64>, Record),
    Append(Record),
    Delete,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Answer {
    Absent,
    Read {
        version: u64,
        records: Vec<Record>,
    },
    Written {
        version: u64,
        offset: u64,
    },
    Deleted,
    ConditionFailed,
    /// It takes effect at any time from its start on, or never.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Event {
    pub start: u64,
    pub end: u64,
    pub call: Call,
    pub answer: Answer,
}

/// An object's records, and its version unless no answer has told that yet.
type State = Option<(Vec<Record>, Option<u64>)>;

/// The state after `event`, if it can happen in `state`.
fn step(state: &State, event: &Event) -> Option<State> {
    let may_be = |version| {
        state.as_ref().is_some_and(|(_, known)| known.is_none_or(|known| known == version))
    };
    let write = |mut records: Vec<Record>, new| {
        let end: u64 = records.iter().map(|(_, len)| u64::from(*len)).sum();
        records.push(new);
        match event.answer {
            Answer::Written { version, offset } => {
                let rises = state.as_ref().and_then(|(_, known)| *known) < Some(version);
                (offset == end && rises).then_some(Some((records, Some(version))))
            }
            _ => Some(Some((records, None))),
        }
    };
    match (event.call, &event.answer) {
        (_, Answer::Absent) => state.is_none().then_some(None),
        (_, Answer::Read { version, records }) => (may_be(*version)
            && state.as_ref()?.0 == *records)
            .then(|| Some((records.clone(), Some(*version)))),
        (Call::PutIf(wanted, _), Answer::ConditionFailed) => {
            let surely_holds = wanted.map_or(state.is_none(), |wanted| {
                state.as_ref().is_some_and(|(_, known)| *known == Some(wanted))
            });
            (!surely_holds).then(|| state.clone())
        }
        (Call::PutIf(wanted, _), _) if !wanted.map_or(state.is_none(), may_be) => None,
        (Call::Put(new) | Call::PutIf(_, new), _) => write(Vec::new(), new),
        (Call::Append(new), _) => write(state.clone().unwrap_or_default().0, new),
        (Call::Delete, _) => state.is_some().then_some(None),
        (Call::Get, _) => None,
    }
}

pub fn is_linearizable(events: &[Event]) -> bool {
    let mut events = events.to_vec();
    events
        .iter_mut()
        .filter(|event| event.answer == Answer::Unknown)
        .for_each(|event| event.end = u64::MAX);
    events.sort_by_key(|event| event.end);
    let start = (vec![false; events.len()], State::None);
    let (mut seen, mut stack) = (HashSet::from([start.clone()]), vec![start]);
    while let Some((done, state)) = stack.pop() {
        let waiting = || events.iter().enumerate().filter(|(index, _)| !done[*index]);
        let Some((_, first)) = waiting().next().filter(|(_, first)| first.end < u64::MAX) else {
            return true;
        };
        // The one that ended first goes on the stack last, and so is tried first.
        for (index, event) in waiting().rev().filter(|(_, event)| event.start < first.end) {
            if let Some(next) = step(&state, event) {
                let mut after = (done.clone(), next);
                after.0[index] = true;
                stack.extend(seen.insert(after.clone()).then_some(after));
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::Answer::*;
    use super::Call::*;
    use super::*;

    const A: Record = (1, 10);
    const B: Record = (2, 20);

    fn holds(events: &[(u64, u64, Call, Answer)]) -> bool {
        let event = |(start, end, call, answer)| Event { start, end, call, answer };
        is_linearizable(&events.iter().cloned().map(event).collect::<Vec<_>>())
    }

    fn wrote(version: u64, offset: u64) -> Answer {
        Written { version, offset }
    }

    fn read(version: u64, records: &[Record]) -> Answer {
        Read { version, records: records.to_vec() }
    }

    #[test]
    fn a_read_may_be_old_only_while_the_write_is_under_way() {
        let with_read_from = |start| {
            holds(&[
                (0, 1, Put(A), wrote(1, 0)),
                (2, 5, Put(B), wrote(2, 0)),
                (start, 9, Get, read(1, &[A])),
            ])
        };
        assert!(with_read_from(4));
        assert!(!with_read_from(6));
    }

    #[test]
    fn an_unanswered_write_lands_late_or_never_and_at_most_once() {
        let with_reads = |first, second| {
            holds(&[(0, 1, Append(A), Unknown), (2, 3, Get, first), (4, 5, Get, second)])
        };
        assert!(with_reads(Absent, Absent));
        assert!(with_reads(Absent, read(7, &[A])));
        assert!(!with_reads(read(7, &[A]), Absent));
        assert!(!with_reads(read(7, &[A]), read(8, &[A, A])));
    }

    #[test]
    fn of_two_racing_calls_only_one_wins_a_condition_or_an_offset() {
        assert!(holds(&[
            (0, 3, PutIf(None, A), ConditionFailed),
            (1, 2, PutIf(None, B), wrote(1, 0))
        ]));
        assert!(!holds(&[
            (0, 3, PutIf(None, A), wrote(2, 0)),
            (1, 2, PutIf(None, B), wrote(1, 0))
        ]));
        assert!(holds(&[(0, 3, Append(A), wrote(2, 20)), (1, 2, Append(B), wrote(1, 0))]));
        assert!(!holds(&[(0, 3, Append(A), wrote(2, 0)), (1, 2, Append(B), wrote(1, 0))]));
    }
}
