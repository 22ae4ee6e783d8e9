//! Finds the records of a run that pass a filter.

use super::arithmetic::compute;
use crate::column::wide::Wide;
use crate::column::{Column, with_distances};
use crate::error::well_formed;
use crate::wire::plan::{Set, Step, passes};
use crate::{Error, Result};

/// With more cuts than this, a search for each value beats a pass for each range.
const FEW_CUTS: usize = 8;

/// The numbers of the rows that pass. `run` holds the columns that the filter reads, by field.
pub fn choose(filter: &[Step], run: &[Column], rows: usize) -> Result<Vec<u32>> {
    let all = || (0..rows as u32).collect::<Vec<_>>();
    let column = |field: &usize, is_bytes: bool| {
        well_formed(run[*field].encoding.kind.is_bytes() == is_bytes, "query")
            .map(|()| &run[*field])
    };
    let mut stack: Vec<Vec<u8>> = Vec::new();
    for step in filter {
        let marks = match step {
            Step::And | Step::Or => {
                let (mut left, right) =
                    stack.pop().zip(stack.pop()).ok_or(Error::Malformed("query"))?;
                match step {
                    Step::And => left = and(left, &right),
                    _ => left.iter_mut().zip(&right).for_each(|(left, right)| *left |= right),
                }
                left
            }
            Step::Null(field, is_null) => mark(rows, |row| run[*field].is_valid(row) != *is_null),
            Step::Keys(field, set) => and(keys(column(field, false)?, set), &run[*field].valid),
            Step::Bytes(field, set) => {
                let column = column(field, true)?;
                let marks = mark(rows, |row| set.holds(|cut| cut[..].cmp(column.bytes(row))));
                and(marks, &column.valid)
            }
            Step::Numbers(left, right, orders) => {
                let all = all();
                let left = compute(left, run, &all)?;
                let right = compute(right, run, &all)?;
                let marks = mark(rows, |row| passes(*orders, left.key(row).cmp(&right.key(row))));
                and(and(marks, &left.valid), &right.valid)
            }
            Step::Fields(left, right, orders) => {
                let left = column(left, true)?;
                let right = column(right, true)?;
                let marks =
                    mark(rows, |row| passes(*orders, left.bytes(row).cmp(right.bytes(row))));
                and(and(marks, &left.valid), &right.valid)
            }
        };
        stack.push(marks);
    }
    let Some(marks) = stack.pop() else { return Ok(all()) };
    // No branch depends on the data.
    let mut chosen = vec![0; rows];
    let mut count = 0;
    for (row, mark) in (0..).zip(marks) {
        chosen[count] = row;
        count += usize::from(mark);
    }
    chosen.truncate(count);
    Ok(chosen)
}

fn mark(rows: usize, passes: impl Fn(usize) -> bool) -> Vec<u8> {
    (0..rows).map(|row| passes(row).into()).collect()
}

/// Keeps the marks that `others` has too. If `others` is empty, it keeps them all.
fn and(mut marks: Vec<u8>, others: &[u8]) -> Vec<u8> {
    marks.iter_mut().zip(others).for_each(|(mark, other)| *mark &= other);
    marks
}

/// Tests integers at the width at which they are stored.
fn keys(column: &Column, set: &Set<Wide>) -> Vec<u8> {
    if !column.encoding.kind.is_integer() || set.cuts.len() > FEW_CUTS {
        return mark(column.rows, |row| {
            let key = column.key(row);
            set.holds(|cut| cut.0.cmp(&key))
        });
    }
    let mut marks = vec![0; column.rows];
    let base = column.encoding.base.0;
    for (low, high) in ranges(set).into_iter().filter(|(_, high)| *high >= base) {
        let low = low.max(base).abs_diff(base);
        let high = high.abs_diff(base);
        with_distances!(column, distances: Native => {
            let Some(low) = Native::try_from(low).ok() else { break };
            let span = Native::try_from(high).ok().unwrap_or(Native::MAX) - low;
            for (mark, distance) in marks.iter_mut().zip(distances) {
                *mark |= u8::from(distance.wrapping_sub(low) <= span);
            }
        });
    }
    marks
}

/// The first and the last integer of each stretch of the set.
fn ranges(set: &Set<Wide>) -> Vec<(i128, i128)> {
    let mut ranges: Vec<(i128, i128)> = Vec::new();
    for part in (0..set.parts.len()).filter(|part| set.parts[*part]) {
        let next = set.cuts.get(part / 2).map(|cut| cut.0);
        let (low, high) = match part % 2 {
            1 => (next, next),
            _ => (
                set.cuts[..part / 2].last().map_or(Some(i128::MIN), |cut| cut.0.checked_add(1)),
                next.map_or(Some(i128::MAX), |cut| cut.checked_sub(1)),
            ),
        };
        match (low.zip(high).filter(|(low, high)| low <= high), ranges.last_mut()) {
            (Some((low, high)), Some(last)) if last.1.checked_add(1) == Some(low) => last.1 = high,
            (range, _) => ranges.extend(range),
        }
    }
    ranges
}
