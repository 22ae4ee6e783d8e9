//! Keeps the totals of the records that passed the filter, for each group-by key.

use std::collections::HashMap;

use super::arithmetic::{Numbers, compute};
use crate::Result;
use crate::column::Column;
use crate::column::wide::Wide;
use crate::wire::plan::{Fold, Term, Total};
use crate::wire::tally::{KeyTotals, Scalar, Tally, check_size};

#[derive(Default)]
pub struct Summary {
    pub by_key: Vec<KeyTotals>,
    /// The index in `by_key` of each key, which is given as its values' bytes joined together.
    places: HashMap<Vec<u8>, usize>,
    string_bytes: usize,
}

impl Summary {
    pub fn add(
        &mut self,
        keys: &[usize],
        totals: &[Total],
        run: &[Column],
        chosen: &[u32],
    ) -> Result<()> {
        let rows = || chosen.iter().map(|row| *row as usize);
        let keys: Vec<_> = keys.iter().map(|field| &run[*field]).collect();
        let mut joined = Vec::new();
        let places: Vec<usize> = if keys.is_empty() {
            vec![self.place(&keys, 0, totals.len(), &mut joined)?; chosen.len()]
        } else {
            rows()
                .map(|row| self.place(&keys, row, totals.len(), &mut joined))
                .collect::<Result<_>>()?
        };
        for (number, &Total { fold, ref of }) in totals.iter().enumerate() {
            match of[..] {
                [] => places.iter().for_each(|place| self.by_key[*place].1[number].count += 1),
                [Term::Field(field)] if run[field].encoding.kind.is_bytes() => {
                    for (row, place) in rows().zip(&places).filter(|(r, _)| run[field].is_valid(*r))
                    {
                        let tally = &mut self.by_key[*place].1[number];
                        self.string_bytes -= tally.value.string_bytes();
                        tally.count += 1;
                        tally.fold_bytes(fold, run[field].bytes(row));
                        self.string_bytes += tally.value.string_bytes();
                    }
                    check_size(0, self.string_bytes)?;
                }
                _ => {
                    let computed = compute(of, run, chosen)?;
                    let present = |(at, _): &(usize, _)| computed.valid.get(*at) != Some(&0);
                    for (at, place) in places.iter().enumerate().filter(present) {
                        let tally = &mut self.by_key[*place].1[number];
                        tally.count += 1;
                        match (&computed.numbers, fold) {
                            (Numbers::Float(values), Fold::Sum) => tally.float_sum += values[at],
                            _ => tally.fold_key(fold, computed.key(at))?,
                        }
                    }
                }
            }
        }
        Ok(())
    }

    fn place(
        &mut self,
        keys: &[&Column],
        row: usize,
        totals: usize,
        joined: &mut Vec<u8>,
    ) -> Result<usize> {
        joined.clear();
        for column in keys {
            joined.push(column.is_valid(row).into());
            match column.encoding.kind {
                _ if !column.is_valid(row) => {}
                kind if kind.is_integer() => joined.extend(column.lane(row..row + 1)),
                kind if kind.is_bytes() => {
                    joined.extend((column.bytes(row).len() as u32).to_le_bytes());
                    joined.extend(column.bytes(row));
                }
                _ => joined.extend(column.key(row).to_le_bytes()),
            }
        }
        if let Some(place) = self.places.get(joined) {
            return Ok(*place);
        }
        self.string_bytes += joined.len();
        check_size(self.by_key.len() + 1, self.string_bytes)?;
        let scalar = |column: &&Column| match column.encoding.kind {
            _ if !column.is_valid(row) => Scalar::Null,
            kind if kind.is_bytes() => Scalar::Bytes(column.bytes(row).to_vec().into()),
            _ => Scalar::Key(Wide(column.key(row))),
        };
        self.places.insert(joined.clone(), self.by_key.len());
        self.by_key.push((keys.iter().map(scalar).collect(), vec![Tally::EMPTY; totals]));
        Ok(self.by_key.len() - 1)
    }
}
