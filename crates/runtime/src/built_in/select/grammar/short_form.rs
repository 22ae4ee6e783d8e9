//! `FIELD OPERATOR VALUE`, in which neither a name nor a text needs quotes: `unit price<5`,
//! `city=New York`, `day>2024-01-31`. The operator may be `~` or `!~`, for a pattern.
//!
//! Almost any text could be read so, and would then be a comparison that nobody meant. So a text
//! that looks like more than one comparison is not of this form.

use std::sync::LazyLock;

use regex::Regex;

use super::word;
use crate::built_in::select::condition::{Condition, Field, Operand, Pattern};
use crate::built_in::select::number::Number;
use crate::built_in::select::{Format, Outcome, Settings};

/// The operators of two characters go first, so that `<=` is not taken for `<`.
const OPERATORS: [&str; 10] = ["<=", ">=", "<>", "!=", "==", "!~", "<", ">", "=", "~"];

fn regex(pattern: &str) -> Regex {
    Regex::new(pattern).expect("the pattern is fixed, and tested")
}

/// AND or OR, and then another test.
static JOINS_A_TEST: LazyLock<Regex> = LazyLock::new(|| {
    regex(r"(?i-u:(\s|['0-9)])(and|or)[\s(]).*([<>=~]|(?i-u:\s(is|in|between|like)[\s(]))")
});
/// Another comparison, after a separator that SQL does not have.
static LISTS_A_TEST: LazyLock<Regex> =
    LazyLock::new(|| regex(r"&&|\|\||^[^?/]*[ ,;&|][^ ,;&|<>=]+ *(<|>|=|!=)"));
/// A whole value, and then AND or OR.
static GOES_ON: LazyLock<Regex> = LazyLock::new(|| regex(r"^[-+.0-9]+(?i-u:\s+(and|or)\b)"));
static HAS_A_KEYWORD: LazyLock<Regex> =
    LazyLock::new(|| regex(r"(?i-u:^not[\s(]|\s(and|or|not|is|in|between|like)[\s(])"));
static HAS_ARITHMETIC: LazyLock<Regex> = LazyLock::new(|| regex(r"[*(]| [-+] "));
/// Text in brackets, such as `(none)`, which SQL would read without them.
static IS_BRACKETED: LazyLock<Regex> = LazyLock::new(|| regex(r"^\(-?[^()*+-]*\)$"));
static STARTS_A_DATE_OR_TIME: LazyLock<Regex> =
    LazyLock::new(|| regex(r"(?-u)^((19|20)\d\d-(0[1-9]|1[0-2])|\d+:\d\d|\d+/\d+/\d)"));

pub struct ShortForm<'a> {
    field: &'a str,
    operator: &'static str,
    /// The value with any spaces around it, since a pattern keeps them.
    value: &'a str,
    settings: Settings,
}

impl<'a> ShortForm<'a> {
    pub fn split(text: &'a str, settings: Settings) -> Option<Self> {
        let at = text.find(['<', '>', '=', '!', '~'])?;
        let operator = OPERATORS.into_iter().find(|operator| text[at..].starts_with(operator))?;
        let short = Self {
            field: text[..at].trim(),
            operator,
            value: &text[at + operator.len()..],
            settings,
        };
        (short.has_one_field() && short.has_one_value()).then_some(short)
    }

    pub fn is_pattern(&self) -> bool {
        self.operator.ends_with('~')
    }

    /// Whether it matters which side is the greater.
    fn ranks(&self) -> bool {
        matches!(self.operator, "<" | "<=" | ">" | ">=")
    }

    /// Whether the left side can be taken for one name. Any text can in CSV, where the header
    /// checks it. In JSON a wrong guess would silently match nothing.
    fn has_one_field(&self) -> bool {
        let field = self.field;
        let is_odd =
            field.starts_with('(') || field.contains(['\'', '"']) || HAS_A_KEYWORD.is_match(field);
        !field.is_empty() && (self.settings.format == Format::Csv || !is_odd)
    }

    fn has_one_value(&self) -> bool {
        let value = self.value.trim();
        if self.is_pattern() {
            return !JOINS_A_TEST.is_match(value);
        }
        if self.quoted().is_some() || self.number().is_some() {
            return true;
        }
        let is_markup = value.starts_with('<') && value.ends_with('>');
        let is_stray_operator = if self.ranks() {
            value.is_empty() || value.contains(['<', '>', '='])
        } else {
            value.starts_with(['<', '>', '=']) && !is_markup
        };
        let joins =
            [&JOINS_A_TEST, &LISTS_A_TEST, &GOES_ON].iter().any(|sign| sign.is_match(value));
        !is_stray_operator && !joins && !value.starts_with(['\'', '"'])
    }

    /// Whether, if the text is SQL as well, that is what was meant.
    pub fn is_likelier_sql(&self) -> bool {
        let value = self.value.trim();
        let is_csv = self.settings.format == Format::Csv;
        if !is_csv && (HAS_ARITHMETIC.is_match(self.field) || self.field.contains('+')) {
            return true;
        }
        if self.quoted().is_some() || self.number().is_some() || self.is_bracketed_text() {
            return false;
        }
        let has_a_name = value.starts_with(char::is_alphabetic);
        let is_reversed =
            has_a_name && self.ranks() && Number::parse(self.field.as_bytes()).is_some();
        // A CSV's header shows whether the words are columns.
        let may_name_columns =
            is_csv && has_a_name && (value.contains(['+', '-']) || HAS_A_KEYWORD.is_match(value));
        HAS_ARITHMETIC.is_match(value) || value.ends_with('\'') || is_reversed || may_name_columns
    }

    /// A condition that lets each record choose between this form and `as_sql`, where no header
    /// can. It is `None` if the text leaves no such choice.
    pub fn by_record(&self, as_sql: &Condition) -> Option<Condition> {
        Some(Condition::If {
            test: self.sign_in_a_record(as_sql)?.into(),
            then: self.condition().ok()?.into(),
            otherwise: as_sql.clone().into(),
        })
    }

    /// What shows, in a record, that this form is meant and `as_sql` is not.
    fn sign_in_a_record(&self, as_sql: &Condition) -> Option<Condition> {
        use Operand::{Arithmetic, Hyphenated, Word};
        let field = Field::parse(self.field, self.settings.format).ok()?;
        let is_csv = self.settings.format == Format::Csv;
        let may_name_columns = is_csv && self.value.contains(char::is_alphabetic);
        let Condition::Compare(left, _, right) = as_sql else {
            // `unit=Research and Development` is one value if there is no field `Development`.
            return last_flag(as_sql).filter(|_| !is_csv).cloned().map(Condition::IsNull);
        };
        match (left, right) {
            // `a-b>0` and `0=name` are about the field `a-b` or `0` if there is one.
            (Arithmetic(..) | Hyphenated(..) | Operand::Number(_), _) if !is_csv => {
                Some(Condition::Not(Condition::IsNull(Operand::Field(field)).into()))
            }
            // `title=A - B` and `medium=(none)` compare text if the field holds text.
            (Operand::Field(_), Arithmetic(..) | Hyphenated(..))
                if self.is_likelier_sql() && !may_name_columns =>
            {
                Some(Condition::IsText(field))
            }
            (Operand::Field(_), Word(..)) if self.is_bracketed_text() => {
                Some(Condition::IsText(field))
            }
            _ => None,
        }
    }

    fn is_bracketed_text(&self) -> bool {
        !self.ranks() && IS_BRACKETED.is_match(self.value.trim())
    }

    /// The text between quotes, if they enclose all of the value.
    fn quoted(&self) -> Option<String> {
        ["\"", "'"].into_iter().find_map(|quote| {
            let inner = self.value.trim().strip_prefix(quote)?.strip_suffix(quote)?;
            let doubled = quote.repeat(2);
            let closes_early = inner.replace(&doubled, "").contains(quote);
            let goes_on = JOINS_A_TEST.is_match(inner) || inner.contains(['<', '>', '=']);
            (!(closes_early && goes_on)).then(|| inner.replace(&doubled, quote))
        })
    }

    fn number(&self) -> Option<Number> {
        let mark = if self.settings.decimal_comma { ',' } else { '.' };
        Number::parse(self.value.replace(mark, ".").as_bytes())
    }

    pub fn condition(&self) -> Outcome<Condition> {
        let field = Field::parse(self.field, self.settings.format)?;
        if matches!(field, Field::Binary(..)) && (self.is_pattern() || self.number().is_none()) {
            return Err(format!("can only compare {} with a number", self.field));
        }
        let orders = match self.operator {
            "~" => return Ok(Condition::Matches(field, Pattern::new(self.value)?)),
            "!~" => {
                return Ok(Condition::Not(
                    Condition::Matches(field, Pattern::new(self.value)?).into(),
                ));
            }
            "!=" => [true, false, true],
            other => ['<', '=', '>'].map(|sign| other.contains(sign)),
        };
        Ok(Condition::Compare(Operand::Field(field), orders, self.operand()))
    }

    fn operand(&self) -> Operand {
        if let Some(text) = self.quoted() {
            return Operand::Text(text.into());
        }
        if let Some(number) = self.number() {
            return Operand::Number(number);
        }
        let format = self.settings.format;
        match self.value.trim() {
            "true" => Operand::Truth(true),
            "false" => Operand::Truth(false),
            text if is_a_name(text) && (self.ranks() || self.operator == "<>") => {
                word(text, format)
            }
            text if is_a_name(text) && text != self.field => match word(text, format) {
                Operand::Word(field, word) => Operand::Label(field, word),
                other => other,
            },
            text if self.ranks() && may_be_a_mistyped_number(text) => {
                Operand::NearNumber(text.into())
            }
            text => Operand::Text(text.into()),
        }
    }
}

/// The field that stands alone at the end of a condition, as `retry` does in `a=b and not retry`.
fn last_flag(condition: &Condition) -> Option<&Operand> {
    match condition {
        Condition::And(_, last) | Condition::Or(_, last) | Condition::Not(last) => last_flag(last),
        Condition::Compare(field, _, Operand::Truth(true)) => Some(field),
        _ => None,
    }
}

fn is_a_name(text: &str) -> bool {
    text.starts_with(char::is_alphabetic) && !text.contains(['*', '+'])
}

/// Such as `10x` or `$5`, or arithmetic that was not understood.
fn may_be_a_mistyped_number(text: &str) -> bool {
    text.contains(|c: char| c.is_ascii_digit() || "*+".contains(c))
        && !STARTS_A_DATE_OR_TIME.is_match(text)
}
