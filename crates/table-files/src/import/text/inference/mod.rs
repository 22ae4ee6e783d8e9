//! Decides how to read each column, or says what is in doubt. A `survey` of each column has
//! gathered the `evidence` from all of its values.

mod evidence;
pub mod nulls;
mod survey;

use arrow_schema::DataType;

use self::evidence::Numbers;
use self::survey::Example;
pub use self::survey::Survey;
use super::column::{ColumnFormat, misfit};
use crate::error::excerpt;
use crate::value::number::Mark;
use crate::{DateOrder, Error, ImportOptions, Result};

/// Gives each column its format. `favours_point` is for a syntax in which a number such as 1.234
/// has a decimal point unless the file shows otherwise.
pub fn decide(
    names: &[String],
    surveys: &[Survey],
    favours_point: bool,
    options: &ImportOptions,
    notes: &mut Vec<String>,
) -> Result<Vec<ColumnFormat>> {
    let only = |one: Option<Numbers>, other: Option<Numbers>| {
        other.is_none() && one.is_some_and(|numbers| numbers.has_mark)
    };
    let shows_point = surveys.iter().any(|survey| only(survey.point, survey.comma));
    let shows_comma = surveys.iter().any(|survey| only(survey.comma, survey.point));
    let trusts_point = (favours_point || shows_point) && !shows_comma;
    let formats = names.iter().zip(surveys).map(|(name, survey)| {
        let shown = excerpt(name);
        Decision { name, shown, survey, options, trusts_point, notes }.format()
    });
    formats.collect()
}

struct Decision<'a> {
    name: &'a str,
    shown: String,
    survey: &'a Survey,
    options: &'a ImportOptions,
    trusts_point: bool,
    notes: &'a mut Vec<String>,
}

impl Decision<'_> {
    fn format(&mut self) -> Result<ColumnFormat> {
        let survey = self.survey;
        if let (Some(given), Some(Example { line, value })) = (&survey.given, &survey.misfit) {
            return Err(misfit(*line, self.name, value, given));
        }
        let found = if survey.values == 0 {
            if survey.given.is_none() && survey.null_words.is_empty() {
                self.note("has no values, so it is string; --type gives it another type");
            }
            None
        } else if survey.is_boolean {
            Some(ColumnFormat::of(DataType::Boolean))
        } else if let Some(unit) = survey.times {
            Some(ColumnFormat::of(DataType::Time64(unit)))
        } else if let Some(format) = self.numbers()? {
            Some(format)
        } else {
            self.moments()?
        };
        if let Some(Example { line, value }) = &survey.misfit
            && survey.is_mostly_typed()
        {
            self.note(&format!(
                "is string because of {value} on line {line}; --null or --type changes that"
            ));
        }
        if let Some(Example { line, value }) = &survey.quoted {
            self.note(&format!(
                "is string because {value} on line {line} is in quotes; --type changes that"
            ));
        }
        let mut format = found.unwrap_or(ColumnFormat::of(DataType::Utf8));
        if let Some(given) = &survey.given {
            format.data_type = given.clone();
        }
        Ok(format)
    }

    fn numbers(&mut self) -> Result<Option<ColumnFormat>> {
        let survey = self.survey;
        let (mark, numbers) = match (survey.point, survey.comma, &survey.doubt) {
            (Some(_), Some(_), Some(doubt)) if survey.doubts_a_comma || !self.trusts_point => {
                let flag = "--decimal-mark . or --decimal-mark ,";
                return Err(self.doubt(doubt, "could have decimals or thousands", flag));
            }
            (Some(numbers), ..) => (Mark::Point, numbers),
            (None, Some(numbers), _) => (Mark::Comma, numbers),
            (None, None, _) => return Ok(None),
        };
        // JSON has to quote NaN, but with no number beside it, it is a word.
        if survey.given.is_none() && survey.has_json_strings && !numbers.has_finite {
            return Ok(None);
        }
        if self.options.decimal_mark.is_none() {
            // Addresses and telephone numbers have such separators too.
            if let Some(separator) = numbers.separator.filter(|c| *c != ',' && !numbers.has_mark) {
                self.note(&format!(
                    "is string, though {separator:?} could part its thousands; --decimal-mark makes \
                     it a number"
                ));
                return Ok(None);
            }
            if mark == Mark::Comma && numbers.has_mark {
                self.note("is read with a decimal comma");
            } else if let Some(separator) = numbers.separator {
                self.note(&format!("is read with {separator:?} between thousands"));
            }
        }
        Ok(numbers
            .data_type()
            .map(|data_type| ColumnFormat { mark, ..ColumnFormat::of(data_type) }))
    }

    fn moments(&mut self) -> Result<Option<ColumnFormat>> {
        let survey = self.survey;
        let Some(moments) = survey.day_first.or(survey.month_first) else { return Ok(None) };
        let flag = "--date-order dmy or --date-order mdy";
        if let Some(short) = &survey.short_year
            && self.options.date_order.is_none()
        {
            if survey.given.is_some() {
                return Err(self.doubt(short, "has no century", flag));
            }
            let Example { line, value } = short;
            self.note(&format!(
                "is string because {value} on line {line} has no century; --date-order reads such \
                 years as 1969 to 2068"
            ));
            return Ok(None);
        }
        let order = match (survey.day_first, survey.month_first, &survey.doubt) {
            (Some(_), Some(_), Some(doubt)) => {
                return Err(self.doubt(doubt, "could have the day or the month first", flag));
            }
            (Some(_), ..) => DateOrder::Dmy,
            (None, ..) => DateOrder::Mdy,
        };
        Ok(Some(ColumnFormat { order, ..ColumnFormat::of(moments.data_type()) }))
    }

    fn note(&mut self, text: &str) {
        self.notes.push(format!("column {} {text}", self.shown));
    }

    fn doubt(&self, Example { line, value }: &Example, doubt: &str, flag: &str) -> Error {
        let mut problem = format!("{value} in column {} {doubt}; give {flag}", self.shown);
        if self.survey.given.is_none() {
            problem += &format!(" (or --type {}=string)", self.name.escape_debug());
        }
        Error::at(*line, problem)
    }
}
