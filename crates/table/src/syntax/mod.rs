//! Parses filters and totals, which are written as in SQL. The function `select` shares the
//! filters.

// The names of the tree's parts are SQL's own.
#![allow(missing_docs)]

mod literal;
mod token;

pub use self::literal::Literal;
pub(crate) use self::literal::SCALE_MAX;
use self::token::{Token, at, tokens};
use crate::Result;
use crate::error::refuse;
pub use crate::wire::plan::{Orders, Term};

/// These two limits bound the depth of the tree, and so the stack that a walk over it takes.
const NESTING_MAX: usize = 24;
const OPERANDS_MAX: usize = 256;
const LESS: Orders = [true, false, false];
const GREATER: Orders = [false, false, true];
const COMPARISONS: [(&str, Orders); 8] = [
    ("=", [false, true, false]),
    ("==", [false, true, false]),
    ("!=", [true, false, true]),
    ("<>", [true, false, true]),
    ("<", LESS),
    ("<=", [true, true, false]),
    (">", GREATER),
    (">=", [false, true, true]),
];

#[derive(Clone, Debug)]
pub enum Expression {
    Field(String),
    Literal(Literal),
    Arithmetic(Box<Self>, Term, Box<Self>),
    Compare(Box<Self>, Orders, Box<Self>),
    In(Box<Self>, Vec<Literal>),
    IsNull(Box<Self>),
    Not(Box<Self>),
    And(Box<Self>, Box<Self>),
    Or(Box<Self>, Box<Self>),
}

/// One total, such as `sum(price * 2) AS twice`.
pub(crate) struct Call {
    pub function: String,
    /// `None` for `*`.
    pub argument: Option<Expression>,
    pub name: String,
}

/// A condition, such as `price > 10 AND qty IN (1, 2)`.
pub fn filter(text: &str) -> Result<Expression> {
    let mut parser = Parser::new(text)?;
    let expression = parser.or()?;
    parser.end().map(|()| expression)
}

/// One call, or several with commas between them.
pub(crate) fn calls(text: &str) -> Result<Vec<Call>> {
    let mut parser = Parser::new(text)?;
    let mut calls = vec![parser.call()?];
    while parser.eat(",") {
        calls.push(parser.call()?);
    }
    parser.end().map(|()| calls)
}

struct Parser<'a> {
    tokens: Vec<(Token, &'a str)>,
    next: usize,
    nesting: usize,
    operands: usize,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Self> {
        Ok(Self { tokens: tokens(text)?, next: 0, nesting: 0, operands: 0 })
    }

    fn peek(&self, ahead: usize) -> &(Token, &'a str) {
        &self.tokens[(self.next + ahead).min(self.tokens.len() - 1)]
    }

    fn eat(&mut self, expected: &str) -> bool {
        let found = match &self.peek(0).0 {
            Token::Word(word) => word.eq_ignore_ascii_case(expected),
            Token::Symbol(symbol) => *symbol == expected,
            _ => false,
        };
        self.next += usize::from(found);
        found
    }

    fn expected<T>(&self, what: &str) -> Result<T> {
        refuse!("expected {what} {}", at(self.peek(0).1))
    }

    fn expect(&mut self, what: &str) -> Result<()> {
        if self.eat(what) { Ok(()) } else { self.expected(&format!("`{what}`")) }
    }

    fn end(&self) -> Result<()> {
        if self.peek(0).0 == Token::End { Ok(()) } else { self.expected("an operator or the end") }
    }

    fn name(&mut self, what: &str) -> Result<String> {
        let (Token::Word(name) | Token::Name(name), _) = self.peek(0).clone() else {
            return self.expected(what);
        };
        self.next += 1;
        Ok(name)
    }

    fn call(&mut self) -> Result<Call> {
        let start = self.peek(0).1;
        let function = self.name("count, sum, min, max or avg")?.to_ascii_lowercase();
        self.expect("(")?;
        let argument = if self.eat("*") { None } else { Some(self.sum()?) };
        self.expect(")")?;
        let written = start[..start.len() - self.peek(0).1.len()].trim_end();
        let name = if self.eat("as") { self.name("a name")? } else { written.to_owned() };
        Ok(Call { function, argument, name })
    }

    fn nested(&mut self, parse: fn(&mut Self) -> Result<Expression>) -> Result<Expression> {
        if self.nesting == NESTING_MAX {
            refuse!("an expression nests at most {NESTING_MAX} deep");
        }
        self.nesting += 1;
        let inner = parse(self);
        self.nesting -= 1;
        inner
    }

    fn or(&mut self) -> Result<Expression> {
        let mut left = self.and()?;
        while self.eat("or") {
            left = Expression::Or(left.into(), self.and()?.into());
        }
        Ok(left)
    }

    fn and(&mut self) -> Result<Expression> {
        let mut left = self.not()?;
        while self.eat("and") {
            left = Expression::And(left.into(), self.not()?.into());
        }
        Ok(left)
    }

    fn not(&mut self) -> Result<Expression> {
        if self.eat("not") {
            Ok(Expression::Not(self.nested(Self::not)?.into()))
        } else {
            self.comparison()
        }
    }

    fn comparison(&mut self) -> Result<Expression> {
        let left = Box::new(self.sum()?);
        if let Some((_, orders)) = COMPARISONS.iter().find(|(symbol, _)| self.eat(symbol)) {
            return Ok(Expression::Compare(left, *orders, self.sum()?.into()));
        }
        let is = self.eat("is");
        let mut negated = self.eat("not");
        let test = if is {
            self.expect("NULL")?;
            Expression::IsNull(left)
        } else if self.eat("in") {
            Expression::In(left, self.list()?)
        } else if self.eat("between") {
            if !matches!(*left, Expression::Field(_) | Expression::Arithmetic(..)) {
                refuse!("BETWEEN needs a field or a sum on its left");
            }
            let below = Expression::Compare(left.clone(), LESS, self.sum()?.into());
            self.expect("AND")?;
            let above = Expression::Compare(left, GREATER, self.sum()?.into());
            negated = !negated;
            Expression::Or(below.into(), above.into())
        } else if negated {
            return self.expected("`IN` or `BETWEEN`");
        } else {
            *left
        };
        Ok(if negated { Expression::Not(test.into()) } else { test })
    }

    fn list(&mut self) -> Result<Vec<Literal>> {
        self.expect("(")?;
        let mut values = Vec::new();
        while values.is_empty() || self.eat(",") {
            let Some(value) = self.literal()? else { return self.expected("a value") };
            values.push(value);
        }
        self.expect(")").map(|()| values)
    }

    fn sum(&mut self) -> Result<Expression> {
        let mut left = self.product()?;
        let signs = [("+", Term::Add), ("-", Term::Subtract)];
        while let Some((_, term)) = signs.iter().find(|(sign, _)| self.eat(sign)) {
            left = arithmetic(left, *term, self.product()?)?;
        }
        Ok(left)
    }

    fn product(&mut self) -> Result<Expression> {
        let mut left = self.operand()?;
        while self.eat("*") {
            left = arithmetic(left, Term::Multiply, self.operand()?)?;
        }
        Ok(left)
    }

    fn operand(&mut self) -> Result<Expression> {
        self.operands += 1;
        if self.operands > OPERANDS_MAX {
            refuse!("an expression has at most {OPERANDS_MAX} operands: list values with IN");
        }
        if let Some(literal) = self.literal()? {
            Ok(Expression::Literal(literal))
        } else if self.eat("(") {
            let inner = self.nested(Self::or)?;
            self.expect(")").map(|()| inner)
        } else if self.eat("-") {
            let zero = Expression::Literal(Literal::Exact(0, 0));
            arithmetic(zero, Term::Subtract, self.nested(Self::operand)?)
        } else {
            self.name("a field or a value").map(Expression::Field)
        }
    }

    fn literal(&mut self) -> Result<Option<Literal>> {
        let (literal, len) = match (&self.peek(0).0, &self.peek(1).0) {
            (Token::Number(digits), _) => (Literal::number(digits)?, 1),
            (Token::Symbol(sign @ ("+" | "-")), Token::Number(digits)) => {
                (Literal::number(&format!("{sign}{digits}"))?, 2)
            }
            (Token::Text(text), _) => (Literal::Text(text.clone()), 1),
            (Token::Word(word), after) => match (word.to_ascii_lowercase().as_str(), after) {
                ("date" | "time" | "timestamp", Token::Text(text)) => {
                    (Literal::Text(text.clone()), 2)
                }
                ("x", Token::Text(digits)) => (Literal::hex(digits)?, 2),
                ("true", _) => (Literal::Bool(true), 1),
                ("false", _) => (Literal::Bool(false), 1),
                ("null", _) => refuse!("nothing equals NULL: write IS NULL or IS NOT NULL"),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        self.next += len;
        Ok(Some(literal))
    }
}

/// Joins two numbers. Conditions are refused here because `BETWEEN` copies its left side, so nested
/// ones would double the tree at each level.
fn arithmetic(left: Expression, term: Term, right: Expression) -> Result<Expression> {
    use Expression::{Arithmetic, Field, Literal};
    if ![&left, &right].iter().all(|side| matches!(side, Field(_) | Literal(_) | Arithmetic(..))) {
        refuse!("+, - and * take numbers, not conditions");
    }
    Ok(Arithmetic(left.into(), term, right.into()))
}
