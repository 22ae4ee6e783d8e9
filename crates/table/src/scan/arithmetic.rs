//! Computes an expression for the chosen records of a run.

use crate::column::Column;
use crate::column::wide::float_key;
use crate::schema::types::Kind;
use crate::wire::plan::Term;
use crate::wire::tally::overflow;
use crate::{Error, Result};

const MALFORMED: Error = Error::Malformed("query");

pub enum Numbers {
    Exact(Vec<i128>),
    Float(Vec<f64>),
}

pub struct Computed {
    pub numbers: Numbers,
    /// Empty if no value is null.
    pub valid: Vec<u8>,
}

impl Computed {
    pub fn key(&self, at: usize) -> i128 {
        match &self.numbers {
            Numbers::Exact(values) => values[at],
            Numbers::Float(values) => float_key(values[at]),
        }
    }
}

pub fn compute(terms: &[Term], run: &[Column], chosen: &[u32]) -> Result<Computed> {
    let rows = || chosen.iter().map(|row| *row as usize);
    let mut valid = Vec::new();
    for term in terms {
        if let Term::Field(field) = term
            && run[*field].encoding.nullable
        {
            valid.resize(chosen.len(), 1);
            valid.iter_mut().zip(rows()).for_each(|(valid, row)| *valid &= run[*field].valid[row]);
        }
    }
    let mut stack = Vec::new();
    for term in terms {
        let numbers = match *term {
            Term::Field(field) => match (&run[field], run[field].encoding.kind) {
                (_, Kind::Fixed(_) | Kind::Variable) => return Err(MALFORMED),
                (column, Kind::Float(_)) => {
                    Numbers::Float(rows().map(|r| column.float(r)).collect())
                }
                (column, _) => Numbers::Exact(rows().map(|row| column.key(row)).collect()),
            },
            Term::Exact(value) => Numbers::Exact(vec![value.0; chosen.len()]),
            Term::Float(value) => Numbers::Float(vec![value; chosen.len()]),
            Term::ToFloat(scale) => {
                let Some(Numbers::Exact(values)) = stack.pop() else { return Err(MALFORMED) };
                let unit = 10_f64.powi(scale.into());
                Numbers::Float(values.iter().map(|value| *value as f64 / unit).collect())
            }
            Term::Add => combine(&mut stack, &valid, i128::checked_add, |a, b| a + b)?,
            Term::Subtract => combine(&mut stack, &valid, i128::checked_sub, |a, b| a - b)?,
            Term::Multiply => combine(&mut stack, &valid, multiply, |a, b| a * b)?,
        };
        stack.push(numbers);
    }
    Ok(Computed { numbers: stack.pop().ok_or(MALFORMED)?, valid })
}

fn multiply(left: i128, right: i128) -> Option<i128> {
    match (i64::try_from(left), i64::try_from(right)) {
        (Ok(left), Ok(right)) => Some(i128::from(left) * i128::from(right)),
        _ => left.checked_mul(right),
    }
}

fn combine(
    stack: &mut Vec<Numbers>,
    valid: &[u8],
    exact: impl Fn(i128, i128) -> Option<i128>,
    float: impl Fn(f64, f64) -> f64,
) -> Result<Numbers> {
    match (stack.pop(), stack.pop()) {
        (Some(Numbers::Exact(right)), Some(Numbers::Exact(mut left))) => {
            for (at, (left, right)) in left.iter_mut().zip(right).enumerate() {
                match exact(*left, right) {
                    Some(value) => *left = value,
                    None if valid.get(at) == Some(&0) => {}
                    None => return Err(overflow()),
                }
            }
            Ok(Numbers::Exact(left))
        }
        (Some(Numbers::Float(right)), Some(Numbers::Float(mut left))) => {
            left.iter_mut().zip(right).for_each(|(left, right)| *left = float(*left, right));
            Ok(Numbers::Float(left))
        }
        _ => Err(MALFORMED),
    }
}
