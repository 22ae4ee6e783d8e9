//! The dates in conditions, which clients write more loosely than HTTP has them.

use chrono::{DateTime, NaiveDateTime, Utc};

use crate::error::{Result, bad_argument};
use crate::http::request::Request;

/// Reads a date as seconds since 1970.
pub fn parse(text: &str) -> Option<i64> {
    // Some browsers add `; length=123`.
    let text = text.split(';').next()?.trim();
    if let Ok(time) = httpdate::parse_http_date(text) {
        return Some(DateTime::<Utc>::from(time).timestamp());
    }
    // The day of the week adds nothing, and may be in any language.
    let dated = text.split_once(',').map_or(text, |(_, rest)| rest).trim().to_ascii_uppercase();
    let zoneless = ["GMT", "UTC", "Z"].iter().find_map(|zone| dated.strip_suffix(zone));
    let zoneless = zoneless.unwrap_or(&dated).trim_end();
    let formats = [
        "%d-%b-%y %T",
        "%d %b %y %T",
        "%d %b %Y %T",
        "%d-%b-%Y %T",
        "%Y-%m-%dT%T%.f",
        "%Y-%m-%d %T%.f",
        "%Y%m%dT%H%M%S",
    ];
    let with_an_offset =
        DateTime::parse_from_rfc2822(&dated).or_else(|_| DateTime::parse_from_rfc3339(&dated));
    let in_utc =
        || formats.iter().find_map(|format| NaiveDateTime::parse_from_str(zoneless, format).ok());
    let time = with_an_offset.ok().map(|time| time.naive_utc()).or_else(in_utc)?;
    Some(time.and_utc().timestamp())
}

/// The date in a header. One that cannot be read is refused, as to ignore a condition would let the
/// request through.
pub fn in_header(request: &Request, name: &str) -> Result<Option<i64>> {
    let read = |text| {
        parse(text).ok_or_else(|| {
            bad_argument(name, text, "is no date such as Wed, 01 Jan 2020 08:00:00 GMT")
        })
    };
    request.filled_header(name).map(read).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_usual_spelling_gives_the_same_second() {
        for text in [
            "Wed, 01 Jan 2020 08:00:00 GMT",
            "Wed, 1 Jan 2020 08:00:00 GMT",
            "Wed, 01 Jan 2020 08:00:00 UTC",
            "Wed, 01 Jan 2020 09:00:00 +0100",
            "Wed, 01 Jan 2020 00:00:00 PST",
            "Mon, 01 jan 2020 8:00:00 gmt",
            "Wed, 01 Jan 2020 08:00:00 GMT; length=5",
            "Wednesday, 01-Jan-20 08:00:00 GMT",
            "Wed, 01-Jan-2020 08:00:00 UTC",
            "Wed Jan  1 08:00:00 2020",
            "Wed, 01 Jan 20 08:00:00 UTC",
            "1 Jan 2020 08:00:00",
            "2020-01-01T08:00:00.000Z",
            "2020-01-01T09:00:00+01:00",
            "20200101T080000Z",
        ] {
            assert_eq!(parse(text), Some(1_577_865_600), "{text}");
        }
        assert!(parse("Mon, 01 Jan 0001 00:00:00 GMT").is_some_and(|seconds| seconds < 0));
    }

    #[test]
    fn what_names_no_second_is_no_date() {
        for text in [
            "yesterday",
            "0",
            "01/02/2020",
            "Wed, 32 Jan 2020 08:00:00 GMT",
            "1 Jan 2020 08:00:00 CET",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
