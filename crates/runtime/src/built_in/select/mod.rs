//! `select`: passes on, unchanged, the records that meet every condition. A CSV's header passes
//! too.
//!
//! `grammar` turns each `where=` into a `condition`. The input goes through `decode`, and `records`
//! cuts it up, with the help of `csv` or `json`, and tries each record.

mod condition;
mod csv;
mod decode;
mod grammar;
mod json;
mod number;
mod records;
#[cfg(test)]
mod tests;

use berth_types::function::Scope;

use self::condition::{Pattern, PatternTotal};
pub(crate) use self::csv::title::{TITLE_SAMPLE_BYTES, may_be_a_title, title_len};
pub(crate) use self::decode::is_one_stream;
use self::decode::{Decoded, Detect};
use self::grammar::Meanings;
use self::records::Select;
use super::{Args, BuiltIn, Input, Outcome};

const BOM: &[u8] = b"\xef\xbb\xbf";

#[derive(Clone, Copy, PartialEq)]
enum Format {
    Lines,
    Csv,
    Json,
    Fixed(usize),
}

/// What a `"` at the start of a CSV's cell means.
#[derive(Clone, Copy, PartialEq)]
enum Quotes {
    Csv,
    Text,
}

/// What the user says of the input.
#[derive(Clone, Copy)]
struct Settings {
    format: Format,
    delimiter: Option<u8>,
    quotes: Option<Quotes>,
    decimal_comma: bool,
}

impl Settings {
    fn parse(args: &mut Args) -> Outcome<Self> {
        let format = match args.one("format")?.unwrap_or("lines") {
            "lines" => Format::Lines,
            "csv" => Format::Csv,
            "jsonl" => Format::Json,
            other => match other.replace("fixed:", "records:").parse() {
                Ok(Scope::Fixed(width)) => Format::Fixed(width as usize),
                _ => return Err("does not know that format".into()),
            },
        };
        let delimiter = match args.one("delimiter")?.map(str::as_bytes) {
            None => None,
            Some(b"tab" | b"\\t") => Some(b'\t'),
            Some([byte]) => Some(*byte),
            Some(_) => return Err("needs delimiter= to be one ASCII character, or tab".into()),
        };
        let decimal_comma = match args.one("decimal")? {
            None | Some(".") => false,
            Some(",") => true,
            Some(_) => return Err("needs decimal= to be . or ,".into()),
        };
        let quotes = match (args.one("quotes")?, format) {
            (None, _) => None,
            (Some("csv"), Format::Csv) => Some(Quotes::Csv),
            (Some("text"), Format::Csv) => Some(Quotes::Text),
            _ => return Err("needs quotes= to be csv or text, and format=csv".into()),
        };
        Ok(Self { format, delimiter, quotes, decimal_comma })
    }

    fn scope(self) -> Scope {
        match self.format {
            Format::Lines | Format::Json => Scope::Lines,
            Format::Csv => Scope::Csv,
            Format::Fixed(width) => Scope::Fixed(width as u32),
        }
    }
}

pub(super) fn parse(args: &mut Args) -> Outcome<BuiltIn> {
    let settings = Settings::parse(args)?;
    let [conditions, patterns] = ["where", "match"]
        .map(|name| args.all(name).into_iter().map(str::to_owned).collect::<Vec<_>>());
    if conditions.is_empty() && patterns.is_empty() {
        return Err("needs where= or match=".into());
    }
    let pattern_count =
        patterns.len() + conditions.iter().filter(|text| text.contains('~')).count();
    let built_in = BuiltIn::new(settings.scope(), move || {
        let mut total = PatternTotal::default();
        let conditions = conditions.iter().map(|text| {
            let meanings = Meanings::parse(text, settings)?;
            meanings.pattern().map_or(Ok(()), |pattern| total.add(pattern)).map(|()| meanings)
        });
        let conditions: Vec<_> = conditions.collect::<Outcome<_>>()?;
        let patterns = patterns.iter().map(|text| {
            let pattern = Pattern::new(text)?;
            total.add(&pattern).map(|()| pattern)
        });
        let patterns = patterns.collect::<Outcome<_>>()?;

        let is_text = !matches!(settings.format, Format::Fixed(_));
        // A path such as `0.id` is meant for lines that are each an array.
        let wants_objects = settings.format == Format::Json
            && !conditions.is_empty()
            && !conditions.iter().any(Meanings::indexes_an_array);
        let select = Select::new(settings, conditions, patterns);
        let select = Decoded::new(wants_objects.then_some(json::array as Detect), select);
        let select = Decoded::new(is_text.then_some(decode::encoding as Detect), select);
        Ok(Decoded::new(is_text.then_some(decode::compression as Detect), select))
    });
    Ok(BuiltIn { start_bytes: PatternTotal::compiling_bytes(pattern_count), ..built_in })
}
