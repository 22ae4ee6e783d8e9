//! A query and its answer as they cross the wire. Programs are postfix, so nothing recurses.

use std::cmp::Ordering;

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use crate::Result;
use crate::column::Encoding;
use crate::column::wide::Wide;
use crate::error::{decode, well_formed};

pub const PLAN_MAX_BYTES: usize = 32 << 10;
/// The most steps and terms together, which bounds the work on a record.
pub const OPERATIONS_MAX: usize = 1024;
/// The most values that a program holds at once.
pub const DEPTH_MAX: usize = 64;
pub const TOTALS_MAX: usize = 64;
pub const GROUP_BY_FIELDS_MAX: usize = 16;

#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Plan {
    /// The fields to send, in rising order. With totals, the fields to group by.
    #[n(0)] pub fields: Vec<usize>,
    #[n(1)] pub filter: Vec<Step>,
    #[n(2)] pub totals: Option<Vec<Total>>,
}

/// One operation of a filter. There is no `NOT`: the client has negated the comparisons under it,
/// so that a comparison with a null can simply be false.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum Step {
    #[n(0)] And,
    #[n(1)] Or,
    /// `IS NULL` if the flag is true, and otherwise `IS NOT NULL`.
    #[n(2)] Null(#[n(0)] usize, #[n(1)] bool),
    #[n(3)] Keys(#[n(0)] usize, #[n(1)] Set<Wide>),
    #[n(4)] Bytes(#[n(0)] usize, #[n(1)] Set<ByteVec>),
    #[n(5)] Numbers(#[n(0)] Vec<Term>, #[n(1)] Vec<Term>, #[n(2)] Orders),
    /// Compares two fields of bytes.
    #[n(6)] Fields(#[n(0)] usize, #[n(1)] usize, #[n(2)] Orders),
}

/// A comparison operator, as whether it holds when its left side is less, equal and greater.
pub type Orders = [bool; 3];

pub fn passes(orders: Orders, order: Ordering) -> bool {
    orders[(order as i8 + 1) as usize]
}

/// A set of values. The `cuts`, in rising order, divide all values into `parts`: those below the
/// first cut, that cut itself, those between it and the next, and so on. Each part is in the set or
/// out of it.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Set<T> {
    #[n(0)] pub cuts: Vec<T>,
    #[n(1)] pub parts: Vec<bool>,
}

impl<T: Ord> Set<T> {
    fn part(&self, order: impl FnMut(&T) -> Ordering) -> usize {
        self.cuts.binary_search_by(order).map_or_else(|after| 2 * after, |at| 2 * at + 1)
    }

    /// `order` compares a cut with the value.
    pub fn holds(&self, order: impl FnMut(&T) -> Ordering) -> bool {
        self.parts[self.part(order)]
    }

    pub fn meets(&self, least: &T, greatest: Option<&T>) -> bool {
        let first = self.part(|cut| cut.cmp(least));
        let last = greatest.map_or(2 * self.cuts.len(), |value| self.part(|cut| cut.cmp(value)));
        self.parts.get(first..=last).is_none_or(|parts| parts.contains(&true))
    }

    fn is_sound(&self) -> bool {
        self.parts.len() == 2 * self.cuts.len() + 1 && self.cuts.is_sorted_by(|a, b| a < b)
    }
}

#[derive(Clone, Copy, Debug, Encode, Decode)]
#[allow(missing_docs)]
#[rustfmt::skip]
pub enum Term {
    #[n(0)] Field(#[n(0)] usize),
    #[n(1)] Exact(#[n(0)] Wide),
    #[n(2)] Float(#[n(0)] f64),
    #[n(3)] Add,
    #[n(4)] Subtract,
    #[n(5)] Multiply,
    /// Turns an exact number with so many decimal places into a float.
    #[n(6)] ToFloat(#[n(0)] u8),
}

#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Total {
    #[n(0)] pub fold: Fold,
    /// The expression to total. It is empty for `count(*)`.
    #[n(1)] pub of: Vec<Term>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
#[rustfmt::skip]
pub enum Fold {
    #[n(0)] Count,
    #[n(1)] Sum,
    #[n(2)] Min,
    #[n(3)] Max,
}

/// What opens an answer of records. The lanes of each column follow: nulls, values, heap.
#[derive(Encode, Decode)]
#[rustfmt::skip]
pub struct Header {
    #[n(0)] pub rows: usize,
    /// Each with the length of its heap.
    #[n(1)] pub columns: Vec<(Encoding, usize)>,
}

impl Plan {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        well_formed(bytes.len() <= PLAN_MAX_BYTES, "query")?;
        let plan: Self = decode(bytes, "query")?;
        let step_takes = |step: &Step| if matches!(step, Step::And | Step::Or) { 2 } else { 0 };
        let term_takes = |term: &Term| match term {
            Term::Field(_) | Term::Exact(_) | Term::Float(_) => 0,
            Term::ToFloat(_) => 1,
            Term::Add | Term::Subtract | Term::Multiply => 2,
        };
        let sound = plan.operations() <= OPERATIONS_MAX
            && match &plan.totals {
                None => plan.fields.is_sorted_by(|a, b| a < b),
                Some(totals) => {
                    totals.len() <= TOTALS_MAX && plan.fields.len() <= GROUP_BY_FIELDS_MAX
                }
            }
            && is_postfix(plan.filter.iter().map(step_takes))
            && plan.programs().all(|terms| is_postfix(terms.iter().map(term_takes)))
            && plan.filter.iter().all(|step| match step {
                Step::Keys(_, set) => set.is_sound(),
                Step::Bytes(_, set) => set.is_sound(),
                _ => true,
            });
        well_formed(sound, "query").map(|()| plan)
    }

    pub fn operations(&self) -> usize {
        self.filter.len() + self.programs().map(Vec::len).sum::<usize>()
    }

    fn programs(&self) -> impl Iterator<Item = &Vec<Term>> {
        let compared = self.filter.iter().filter_map(|step| match step {
            Step::Numbers(left, right, _) => Some([left, right]),
            _ => None,
        });
        compared.flatten().chain(self.totals.iter().flatten().map(|total| &total.of))
    }

    /// The fields that the filter reads, and the other fields that the answer needs.
    pub fn fields_read(&self) -> (Vec<usize>, Vec<usize>) {
        fn of(terms: &[Term]) -> impl Iterator<Item = usize> {
            terms.iter().filter_map(|term| if let Term::Field(f) = term { Some(*f) } else { None })
        }
        let mut tested = Vec::new();
        for step in &self.filter {
            match step {
                Step::And | Step::Or => {}
                Step::Null(field, _) | Step::Keys(field, _) | Step::Bytes(field, _) => {
                    tested.push(*field);
                }
                Step::Numbers(left, right, _) => tested.extend(of(left).chain(of(right))),
                Step::Fields(left, right, _) => tested.extend([left, right]),
            }
        }
        let mut others = self.fields.clone();
        others.extend(self.totals.iter().flatten().flat_map(|total| of(&total.of)));
        for fields in [&mut tested, &mut others] {
            fields.sort_unstable();
            fields.dedup();
        }
        others.retain(|field| tested.binary_search(field).is_err());
        (tested, others)
    }
}

/// Whether operations that each take so many values, and give one, leave at most one.
fn is_postfix(mut takes: impl Iterator<Item = usize>) -> bool {
    let next =
        |depth: usize, takes| Some(depth.checked_sub(takes)? + 1).filter(|d| *d <= DEPTH_MAX);
    takes.try_fold(0, next).is_some_and(|depth| depth <= 1)
}
