//! A moment, as it is typed: a date, a date and a time of day, or a span from now.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, bail, ensure};
use chrono::{DateTime, NaiveDate, NaiveDateTime};

use crate::units::{self, show_time};

/// How far this machine's clock may be behind the one that a time was read from.
const SKEW_MS: u64 = 60_000;

/// Parses a moment that has been, as milliseconds since 1970. A span counts back from now.
pub fn past(text: &str) -> Result<u64> {
    past_from(text, now_unix_ms())
}

/// Parses a moment that is to come. A span counts on from now.
pub fn future(text: &str) -> Result<u64> {
    future_from(text, now_unix_ms())
}

/// Parses a date, with or without a time of day, on either side of now.
pub fn date(text: &str) -> Result<u64> {
    let unix_ms = date_and_time_ms(text.trim()).context("write a date as in 2027-01-31")?;
    unix_ms.try_into().context("that is before 1970")
}

fn past_from(text: &str, now_ms: u64) -> Result<u64> {
    let text = text.trim();
    let at = match span_ms(text.strip_suffix("ago").unwrap_or(text)) {
        Some(span_ms) => now_ms.saturating_sub(span_ms),
        None => absolute(text, "10m ago")?,
    };
    ensure!(
        at <= now_ms + SKEW_MS,
        "it is only {}: a time with no zone is in UTC",
        show_time(now_ms)
    );
    Ok(at)
}

fn future_from(text: &str, now_ms: u64) -> Result<u64> {
    let text = text.trim();
    let at = match span_ms(text) {
        Some(span_ms) => now_ms.saturating_add(span_ms),
        None => absolute(text, "30d")?,
    };
    ensure!(at > now_ms, "it is {} already: a time with no zone is in UTC", show_time(now_ms));
    Ok(at)
}

fn now_unix_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

/// A bare number could be a span, a year or a Unix time, and so is none of them.
fn span_ms(text: &str) -> Option<u64> {
    let has_unit = text.trim().parse::<f64>().is_err();
    let span = units::duration(text).ok().filter(|_| has_unit)?;
    Some(span.as_millis().try_into().unwrap_or(u64::MAX))
}

fn absolute(text: &str, span_example: &str) -> Result<u64> {
    if let Some(seconds) = text.strip_prefix('@').and_then(|seconds| seconds.parse().ok())
        && let Ok(since_1970) = Duration::try_from_secs_f64(seconds)
    {
        return Ok((since_1970.as_secs_f64() * 1e3).round() as u64);
    }
    let Some(unix_ms) = date_and_time_ms(text) else {
        bail!(
            "write a time as 2027-01-31, '2027-01-31 14:30', 2027-01-31T14:30:00+01:00, \
             @SECONDS since 1970, or '{span_example}'"
        );
    };
    unix_ms.try_into().context("that is before 1970")
}

fn date_and_time_ms(text: &str) -> Option<i64> {
    let text = text.to_ascii_uppercase();
    let text = text.strip_suffix("UTC").unwrap_or(&text).trim_end().replacen('T', " ", 1);
    let in_format = |format: &str| match DateTime::parse_from_str(&text, &format!("{format} %#z")) {
        Ok(zoned) => Some(zoned.naive_utc()),
        Err(_) => NaiveDateTime::parse_from_str(&text, format).ok(),
    };
    let midnight = || NaiveDate::parse_from_str(&text, "%F").ok()?.and_hms_opt(0, 0, 0);
    let in_utc = in_format("%F %T%.f").or_else(|| in_format("%F %R")).or_else(midnight)?;
    Some(in_utc.and_utc().timestamp_millis())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// 2027-01-31T14:30:00Z.
    const NOW_MS: u64 = 1_801_405_800_000;

    #[test]
    fn a_time_is_in_utc_unless_it_names_a_zone() {
        for text in [
            "2027-01-31T14:30:00Z",
            "2027-01-31t14:30z",
            "2027-01-31 14:30",
            " 2027-01-31 14:30:00 UTC ",
            "2027-01-31T15:30:00+01:00",
            "2027-01-31 09:30:00 -0500",
            "2027-01-31T15:30:00.000000001+01",
            "@1801405800",
        ] {
            assert_eq!(past_from(text, NOW_MS).ok(), Some(NOW_MS), "{text}");
        }
        assert_eq!(past_from("2027-01-31", NOW_MS).unwrap(), NOW_MS - 870 * 60_000);
        for text in ["2027-01-31T14:29:59.123Z", "@1801405799.123"] {
            assert_eq!(past_from(text, NOW_MS).unwrap(), NOW_MS - 877, "{text}");
        }
    }

    #[test]
    fn a_span_counts_from_now() {
        for text in ["90m", "1h 30m ago", "90 minutes ago"] {
            assert_eq!(past_from(text, NOW_MS).unwrap(), NOW_MS - 90 * 60_000, "{text}");
        }
        assert_eq!(future_from("30d", NOW_MS).unwrap(), NOW_MS + 30 * 86_400_000);
    }

    #[test]
    fn a_doubtful_time_and_one_on_the_wrong_side_of_now_are_refused() {
        let doubtful = ["", "2027", "1801405800", "14:30", "31/01/2027", "2027-02-30", "@-1"];
        for text in doubtful.into_iter().chain(["27-01-31", "2027-01-31 15:30"]) {
            assert!(past_from(text, NOW_MS).is_err(), "{text}");
        }
        for text in doubtful.into_iter().chain(["2027-01-31", "10m ago"]) {
            assert!(future_from(text, NOW_MS).is_err(), "{text}");
        }
    }
}
