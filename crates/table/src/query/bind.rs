//! Checks a parsed query against a schema, and turns it into the programs of a plan.

use arrow_schema::{DataType, Field, Schema};

use crate::column::wide::Wide;
use crate::error::refuse;
use crate::schema::types::Kind;
use crate::syntax::{Call, Expression, Literal, SCALE_MAX};
use crate::wire::plan::{Fold, Orders, Set, Step, Term, Total};
use crate::{Result, type_name};

/// How a total's tally becomes a value.
#[derive(Clone, Copy, Debug)]
pub enum TotalKind {
    Count,
    Value,
    FloatSum,
    /// It has the decimal places of an exact sum, or `None` for a sum of floats.
    Mean(Option<u8>),
}

/// The number of the field with this name, or else of the only one that differs from it by case.
pub fn field_number(schema: &Schema, name: &str) -> Result<usize> {
    let names = || schema.fields().iter().map(|field| field.name());
    let mut alike = names().enumerate().filter(|(_, own)| own.eq_ignore_ascii_case(name));
    match (names().position(|own| own == name), alike.next(), alike.next()) {
        (Some(number), ..) | (None, Some((number, _)), None) => Ok(number),
        _ => {
            let mut shown: Vec<_> = names().take(32).map(|name| format!("{name:?}")).collect();
            shown.extend((names().count() > shown.len()).then(|| "and more".to_owned()));
            refuse!("the table has no field {name:?}: it has {}", shown.join(", "))
        }
    }
}

pub struct Binder<'a>(pub &'a Schema);

impl Binder<'_> {
    fn field(&self, name: &str) -> Result<(usize, &Field)> {
        field_number(self.0, name).map(|number| (number, self.0.field(number)))
    }

    /// Adds steps that pass the records for which `condition` is true, or with `holds` unset,
    /// false. A record for which it is null passes neither.
    pub fn filter(&self, condition: &Expression, holds: bool, steps: &mut Vec<Step>) -> Result<()> {
        let step = match condition {
            Expression::Not(inner) => return self.filter(inner, !holds, steps),
            Expression::And(left, right) | Expression::Or(left, right) => {
                self.filter(left, holds, steps)?;
                self.filter(right, holds, steps)?;
                if matches!(condition, Expression::And(..)) == holds { Step::And } else { Step::Or }
            }
            Expression::IsNull(inner) | Expression::In(inner, _) => {
                let Expression::Field(name) = &**inner else {
                    refuse!("IN and IS NULL need a field on their left");
                };
                match condition {
                    Expression::In(_, values) => self.one_of(name, values, holds)?,
                    _ => Step::Null(self.field(name)?.0, holds),
                }
            }
            Expression::Compare(left, orders, right) => {
                self.compare(left, orders.map(|passes| passes == holds), right)?
            }
            Expression::Field(name) if self.field(name)?.1.data_type() == &DataType::Boolean => {
                self.one_of(name, &[Literal::Bool(true)], holds)?
            }
            _ => refuse!("a filter is made of conditions, such as `price < 10`, not of values"),
        };
        steps.push(step);
        Ok(())
    }

    fn one_of(&self, name: &str, values: &[Literal], holds: bool) -> Result<Step> {
        fn set<T: Ord>(mut cuts: Vec<T>, holds: bool) -> Set<T> {
            cuts.sort_unstable();
            cuts.dedup();
            Set { parts: (0..=2 * cuts.len()).map(|part| (part % 2 == 1) == holds).collect(), cuts }
        }
        let (number, field) = self.field(name)?;
        if Kind::of(field.data_type()).is_bytes() {
            let cuts = values.iter().map(|value| value.bytes(field).map(Into::into));
            return Ok(Step::Bytes(number, set(cuts.collect::<Result<_>>()?, holds)));
        }
        let keys = values.iter().map(|value| value.key(field)).collect::<Result<Vec<_>>>()?;
        let cuts = keys.into_iter().filter_map(|(key, exact)| exact.then_some(Wide(key)));
        Ok(Step::Keys(number, set(cuts.collect(), holds)))
    }

    fn compare(&self, left: &Expression, orders: Orders, right: &Expression) -> Result<Step> {
        let [less, equal, greater] = orders;
        match (left, right) {
            (Expression::Literal(_), Expression::Field(_)) => {
                return self.compare(right, [greater, equal, less], left);
            }
            (Expression::Field(name), Expression::Literal(value)) => {
                let (number, field) = self.field(name)?;
                if Kind::of(field.data_type()).is_bytes() {
                    let cuts = vec![value.bytes(field)?.into()];
                    return Ok(Step::Bytes(number, Set { cuts, parts: orders.into() }));
                }
                let (key, exact) = value.key(field)?;
                let parts = vec![less, if exact { equal } else { less }, greater];
                return Ok(Step::Keys(number, Set { cuts: vec![Wide(key)], parts }));
            }
            (Expression::Field(left), Expression::Field(right)) => {
                let (left, one) = self.field(left)?;
                let (right, other) = self.field(right)?;
                if [one, other].iter().all(|field| Kind::of(field.data_type()).is_bytes()) {
                    return Ok(Step::Fields(left, right, orders));
                }
                if one.data_type() == other.data_type() {
                    return Ok(Step::Numbers(
                        [Term::Field(left)].into(),
                        [Term::Field(right)].into(),
                        orders,
                    ));
                }
            }
            _ => {}
        }
        let mut left = self.number(left)?;
        let mut right = self.number(right)?;
        Number::align(&mut left, &mut right);
        Ok(Step::Numbers(left.terms, right.terms, orders))
    }

    fn number(&self, expression: &Expression) -> Result<Number> {
        let (term, scale) = match expression {
            Expression::Literal(Literal::Exact(digits, scale)) => {
                (Term::Exact(Wide(*digits)), Some(*scale))
            }
            Expression::Literal(Literal::Float(value)) => (Term::Float(*value), None),
            Expression::Literal(other) => refuse!("{other} is not a number"),
            Expression::Field(name) => {
                let (number, field) = self.field(name)?;
                let scale = match field.data_type() {
                    DataType::Decimal128(_, scale) => Some(*scale as u8),
                    own if own.is_integer() || own.is_null() => Some(0),
                    own if own.is_floating() => None,
                    own => refuse!("the field {name:?} is {}, not a number", type_name(own)),
                };
                (Term::Field(number), scale)
            }
            Expression::Arithmetic(left, term, right) => {
                let mut left = self.number(left)?;
                let mut right = self.number(right)?;
                match (term, left.scale.zip(right.scale)) {
                    (Term::Multiply, Some((one, other))) if one + other > SCALE_MAX => {
                        refuse!("a product has more than {SCALE_MAX} decimal places");
                    }
                    (Term::Multiply, Some((one, other))) => left.scale = Some(one + other),
                    _ => Number::align(&mut left, &mut right),
                }
                left.terms.extend(right.terms.into_iter().chain([*term]));
                return Ok(left);
            }
            _ => refuse!("a condition stands where a number belongs"),
        };
        Ok(Number { terms: vec![term], scale })
    }

    pub fn total(&self, call: &Call) -> Result<(Total, TotalKind, DataType)> {
        let fold = match call.function.as_str() {
            "count" => Fold::Count,
            "sum" | "avg" => Fold::Sum,
            "min" => Fold::Min,
            "max" => Fold::Max,
            other => refuse!("`{other}` is not a total: use count, sum, min, max or avg"),
        };
        let (of, total_kind, data_type) = match (&call.argument, fold) {
            (None, Fold::Count) => (Vec::new(), TotalKind::Count, DataType::Int64),
            (None, _) => refuse!("only count takes `*`"),
            (Some(Expression::Field(name)), Fold::Count | Fold::Min | Fold::Max) => {
                let (number, field) = self.field(name)?;
                (vec![Term::Field(number)], TotalKind::Value, field.data_type().clone())
            }
            (Some(argument), _) => match self.number(argument)? {
                Number { terms, scale } if call.function == "avg" => {
                    (terms, TotalKind::Mean(scale), DataType::Float64)
                }
                Number { terms, scale: Some(scale) } => {
                    (terms, TotalKind::Value, DataType::Decimal128(38, scale as i8))
                }
                Number { terms, .. } if fold == Fold::Sum => {
                    (terms, TotalKind::FloatSum, DataType::Float64)
                }
                Number { terms, .. } => (terms, TotalKind::Value, DataType::Float64),
            },
        };
        Ok(match fold {
            Fold::Count => (Total { fold, of }, TotalKind::Count, DataType::Int64),
            _ => (Total { fold, of }, total_kind, data_type),
        })
    }
}

struct Number {
    terms: Vec<Term>,
    /// The decimal places of an exact number. `None` for a float.
    scale: Option<u8>,
}

impl Number {
    /// Makes both floats, or gives both the same scale.
    fn align(left: &mut Self, right: &mut Self) {
        let to = left.scale.zip(right.scale).map(|(one, other)| one.max(other));
        for side in [left, right] {
            match (side.scale, to) {
                (Some(scale), None) => side.terms.push(Term::ToFloat(scale)),
                (Some(scale), Some(to)) if scale < to => {
                    let unit = Wide(10_i128.pow((to - scale).into()));
                    side.terms.extend([Term::Exact(unit), Term::Multiply]);
                }
                _ => {}
            }
            side.scale = to;
        }
    }
}
