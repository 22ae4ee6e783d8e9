//! Reads a `where=`. It is SQL, as for a scan of a table, or the [short form](short_form) of one
//! comparison.

mod short_form;

use berth_table::syntax::{self, Expression, Literal, Term};

use self::short_form::ShortForm;
use super::condition::{Condition, EQUAL, Field, Operand, Pattern, ranks};
use super::number::Number;
use super::{Format, Outcome, Settings};

/// What one `where=` could mean, the likeliest first. There is one at least. A CSV's header decides
/// between them: `a-b>0` may name one column or two.
pub struct Meanings {
    conditions: Vec<Condition>,
    starts_with_an_index: bool,
}

impl Meanings {
    pub fn parse(text: &str, settings: Settings) -> Outcome<Self> {
        let format = settings.format;
        let sql = syntax::filter(text)
            .map_err(|error| {
                format!(
                    "cannot read where={text:.200}: {error}. Put text in single quotes, and give a \
                     pattern a where= of its own"
                )
            })
            .and_then(|expression| condition(&expression, format));
        // As in `10<price`.
        let is_reversed =
            matches!(sql, Ok(Condition::Compare(Operand::Number(_), orders, _)) if ranks(orders));
        let meanings = match ShortForm::split(text, settings) {
            None => vec![sql],
            Some(short) if short.is_pattern() => vec![short.condition()],
            Some(short) => match &sql {
                Ok(as_sql) => {
                    let mut meanings = Vec::from_iter(short.by_record(as_sql).map(Ok));
                    if short.is_likelier_sql() {
                        meanings.extend([sql, short.condition()]);
                    } else {
                        meanings.extend([short.condition(), sql]);
                    }
                    meanings
                }
                Err(_) => vec![short.condition(), sql],
            },
        };
        let refusal = meanings[0].as_ref().err().cloned();
        let conditions: Vec<_> = meanings.into_iter().flatten().collect();
        let first_name = text.trim_start().split(['.', '<', '>', '=', '!', '~', ' ']).next();
        let starts_with_an_index =
            !is_reversed && first_name.is_some_and(|name| name.parse::<u32>().is_ok());
        match refusal {
            Some(refusal) if conditions.is_empty() => Err(refusal),
            _ => Ok(Self { conditions, starts_with_an_index }),
        }
    }

    pub fn likeliest(&self) -> Condition {
        self.conditions[0].clone()
    }

    /// Its pattern, if it has one. Only the short form can, and then there is no other meaning.
    pub fn pattern(&self) -> Option<&Pattern> {
        let condition = match &self.conditions[0] {
            Condition::Not(inner) => inner,
            condition => condition,
        };
        match condition {
            Condition::Matches(_, pattern) => Some(pattern),
            _ => None,
        }
    }

    /// The likeliest one whose columns are all among `names`.
    pub fn bound(&self, names: &[String]) -> Outcome<Condition> {
        let bind = |condition: &Condition| {
            let mut condition = condition.clone();
            condition.bind(names).map(|()| condition)
        };
        bind(&self.conditions[0]).or_else(|refusal| {
            self.conditions[1..].iter().find_map(|other| bind(other).ok()).ok_or(refusal)
        })
    }

    /// Whether, as a path into JSON, it starts with an index.
    pub fn indexes_an_array(&self) -> bool {
        self.starts_with_an_index
    }
}

fn condition(expression: &Expression, format: Format) -> Outcome<Condition> {
    let boxed = |inner| condition(inner, format).map(Box::new);
    Ok(match expression {
        Expression::Not(inner) => Condition::Not(boxed(inner)?),
        Expression::And(left, right) => Condition::And(boxed(left)?, boxed(right)?),
        Expression::Or(left, right) => Condition::Or(boxed(left)?, boxed(right)?),
        Expression::IsNull(inner) => Condition::IsNull(subject(inner, format)?),
        Expression::In(inner, values) => {
            Condition::In(subject(inner, format)?, values.iter().map(literal).collect())
        }
        Expression::Compare(left, orders, right) => match (&**left, &**right) {
            // As in `10 < price`.
            (Expression::Literal(value), Expression::Field(_) | Expression::Arithmetic(..))
                if format != Format::Lines =>
            {
                Condition::Compare(literal(value), *orders, operand(right, format)?)
            }
            // As in `2 * 3 > price`.
            (Expression::Arithmetic(..), _) if !has_a_field(left) && has_a_field(right) => {
                Condition::Compare(operand(left, format)?, *orders, operand(right, format)?)
            }
            // A CSV's header can show that the word in `price > qyt` is a typing error.
            (_, Expression::Field(name)) if format != Format::Csv || !ranks(*orders) => {
                Condition::Compare(subject(left, format)?, *orders, word(name, format))
            }
            _ => Condition::Compare(subject(left, format)?, *orders, operand(right, format)?),
        },
        Expression::Field(_) => {
            Condition::Compare(operand(expression, format)?, EQUAL, Operand::Truth(true))
        }
        Expression::Literal(_) | Expression::Arithmetic(..) => {
            return Err("needs where= to compare a field with something, such as price>10".into());
        }
    })
}

/// What a test is about. A whole number in this place is a field's position.
fn subject(expression: &Expression, format: Format) -> Outcome<Operand> {
    match expression {
        Expression::Literal(Literal::Exact(position, 0)) => {
            Field::parse(&position.to_string(), format).map(Operand::Field)
        }
        Expression::Literal(value) => Err(format!("needs a field in place of {value}")),
        Expression::Arithmetic(..) if !has_a_field(expression) => {
            Err("needs a field in its arithmetic: put a field's number in double quotes".into())
        }
        _ => operand(expression, format),
    }
}

fn has_a_field(expression: &Expression) -> bool {
    match expression {
        Expression::Field(_) => true,
        Expression::Arithmetic(left, _, right) => has_a_field(left) || has_a_field(right),
        _ => false,
    }
}

fn word(name: &str, format: Format) -> Operand {
    match Field::parse(name, format) {
        Ok(field) => Operand::Word(field, name.into()),
        Err(_) => Operand::Text(name.into()),
    }
}

fn operand(expression: &Expression, format: Format) -> Outcome<Operand> {
    let boxed = |inner| operand(inner, format).map(Box::new);
    match expression {
        Expression::Field(name) => Field::parse(name, format).map(Operand::Field),
        Expression::Literal(value) => Ok(literal(value)),
        _ if is_a_bare_date(expression) => {
            Err("needs a date in single quotes: '2024-01-31'".into())
        }
        Expression::Arithmetic(left, operator, right) => {
            let arithmetic = Operand::Arithmetic(boxed(left)?, *operator, boxed(right)?);
            Ok(match hyphenated(expression).filter(|_| format == Format::Json) {
                Some(name) => Operand::Hyphenated(Field::parse(&name, format)?, arithmetic.into()),
                None => arithmetic,
            })
        }
        _ => {
            Err("cannot compare a condition with something: join conditions with AND or OR".into())
        }
    }
}

/// The name that SQL has taken for a subtraction, such as `user-agent`.
fn hyphenated(expression: &Expression) -> Option<String> {
    match expression {
        Expression::Field(name) => Some(name.clone()),
        Expression::Arithmetic(left, Term::Subtract, right) => match &**right {
            Expression::Field(last) => Some(format!("{}-{last}", hyphenated(left)?)),
            _ => None,
        },
        _ => None,
    }
}

/// SQL reads `2024-01-31` as 1992.
fn is_a_bare_date(expression: &Expression) -> bool {
    use Expression::{Arithmetic, Literal};
    let Arithmetic(front, Term::Subtract, day) = expression else { return false };
    let Arithmetic(year, Term::Subtract, month) = &**front else { return false };
    [year, month, day].iter().all(|part| matches!(***part, Literal(_)))
}

fn literal(value: &Literal) -> Operand {
    match value {
        Literal::Exact(digits, 0) => Operand::Number(Number::Whole(*digits)),
        // By way of its text, so that it rounds just as the same digits in a record do.
        Literal::Exact(..) => {
            Operand::Number(Number::Real(value.to_string().parse().unwrap_or(f64::NAN)))
        }
        Literal::Float(real) => Operand::Number(Number::Real(*real)),
        Literal::Bool(truth) => Operand::Truth(*truth),
        Literal::Text(text) => Operand::Text(text.clone().into()),
        Literal::Bytes(bytes) => Operand::Text(bytes.clone()),
    }
}
