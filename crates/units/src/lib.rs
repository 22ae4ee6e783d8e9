//! Sizes, ranges and times, as people type and read them.
//!
//! This crate is internal to Berth.

use std::time::{Duration, UNIX_EPOCH};

/// Why a text is not what was wanted, and how to write it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

type Result<T> = std::result::Result<T, Error>;

macro_rules! bail {
    ($($message:tt)+) => { return Err(Error(format!($($message)+))) };
}

macro_rules! ensure {
    ($holds:expr, $($message:tt)+) => { if !$holds { bail!($($message)+) } };
}

const PREFIXES: &str = "KMGTPE";

/// Parses `4096`, `64Mi`, `1.5GiB`, `1G` or `1e6`. With an `i` a unit is a power of 1,024, and
/// without, of 1,000. A part of a byte rounds up, as in Kubernetes.
pub fn size(text: &str) -> Result<u64> {
    let text = text.trim();
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let (number, unit) = text.split_at(end);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let (Ok(digits), Some(scale)) = (format!("{whole}{fraction}").parse::<u128>(), scale(unit))
    else {
        bail!("{text:?} is not a size: write it as 4096, 64Mi, 1.5GiB or 1G");
    };
    ensure!(scale > 1 || fraction.is_empty(), "{text:?} is not a whole number of bytes");
    let bytes = digits.checked_mul(scale).zip(10u128.checked_pow(fraction.len() as u32));
    let bytes = bytes.and_then(|(scaled, divisor)| scaled.div_ceil(divisor).try_into().ok());
    bytes.ok_or_else(|| Error(format!("{text:?} is too large: a size is below 16Ei")))
}

/// Parses bytes a second: a size, with or without `/s`.
pub fn rate(text: &str) -> Result<u64> {
    let text = text.trim();
    let lower = text.to_ascii_lowercase();
    let in_bits = lower.contains("bit") || text.ends_with("bps") || text.ends_with("b/s");
    ensure!(!in_bits, "{text:?} may mean bits: give bytes a second, as 200MB/s or 64Mi");
    let bytes = ["/s", "/sec", "ps"].iter().find_map(|per_second| lower.strip_suffix(per_second));
    size(bytes.unwrap_or(&lower))
        .ok()
        .ok_or_else(|| Error(format!("{text:?} is not a rate: write it as 200MB/s or 64Mi")))
}

fn scale(unit: &str) -> Option<u128> {
    let unit = unit.trim_start().to_ascii_uppercase();
    if let Some(exponent) = unit.strip_prefix('E').and_then(|digits| digits.parse().ok()) {
        return 10u128.checked_pow(exponent);
    }
    let power = |prefix: u8| PREFIXES.find(char::from(prefix)).map(|index| index as u32 + 1);
    match unit.strip_suffix('B').unwrap_or(&unit).as_bytes() {
        [] => Some(1),
        [prefix] => Some(1000u128.pow(power(*prefix)?)),
        [prefix, b'I'] => Some(1024u128.pow(power(*prefix)?)),
        _ => None,
    }
}

/// Parses `15s`, `500ms` or `1m 30s`, or a bare number of seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let duration = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    duration.ok_or_else(|| Error(format!("{text:?} is not a time: write it as 15s, 500ms or 2m")))
}

/// Some of an object's bytes, as HTTP names them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ByteRange {
    /// `A-B`, both included, or `A-`.
    Between(u64, u64),
    /// `-N`.
    Last(u64),
}

/// Parses `FIRST-LAST`, `FIRST-` or `-COUNT`.
pub fn byte_range(text: &str) -> Result<ByteRange> {
    let (first, last) = match text.trim().split_once('-') {
        None | Some(("", "")) => bail!("write a range as FIRST-LAST, FIRST- or -COUNT"),
        Some(("", count)) => return Ok(ByteRange::Last(size(count)?)),
        Some((first, "")) => (size(first)?, u64::MAX),
        Some((first, last)) => (size(first)?, size(last)?),
    };
    ensure!(first <= last, "the range starts after its end");
    Ok(ByteRange::Between(first, last))
}

/// `bytes` to one decimal, in a form that [`size`] reads.
pub fn show_size(bytes: u64) -> String {
    let power = bytes.checked_ilog(1024).unwrap_or(0) as usize;
    if power == 0 {
        return format!("{bytes} B");
    }
    let number = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{} {}iB", number.trim_end_matches(".0"), &PREFIXES[power - 1..power])
}

/// In MB/s, rounded down, in a form that [`rate`] reads.
pub fn show_rate(bytes_per_s: u64) -> String {
    format!("{}.{}MB/s", bytes_per_s / 1_000_000, bytes_per_s / 100_000 % 10)
}

/// In a form that [`duration`] reads.
pub fn show_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// A moment in RFC 3339, in UTC.
pub fn show_time(unix_ms: u64) -> String {
    const END_OF_9999_MS: u64 = 253_402_300_799_000;
    let time = UNIX_EPOCH + Duration::from_millis(unix_ms.min(END_OF_9999_MS));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// `1 object`, `2 objects`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_kubernetes_and_people_spell_them() {
        for (text, bytes) in [
            ("0", 0),
            ("512B", 512),
            ("4k", 4000),
            ("64Mi", 64 << 20),
            (" 64 mib ", 64 << 20),
            ("1.5GiB", 3 << 29),
            ("200MB", 200_000_000),
            ("0.1Ki", 103),
            ("1e6", 1_000_000),
            ("1E", 10u64.pow(18)),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(size(text).unwrap(), bytes, "{text}");
        }
    }

    #[test]
    fn doubtful_sizes_are_refused() {
        for text in ["", "Mi", "-1", "1.5", "1.000", "1,5G", "1.2.3G", "4X", "4é", "16Ei", "1e99"]
        {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn ranges_follow_http() {
        assert_eq!(byte_range("0-0").unwrap(), ByteRange::Between(0, 0));
        assert_eq!(byte_range("1Ki-").unwrap(), ByteRange::Between(1024, u64::MAX));
        assert_eq!(byte_range("-5").unwrap(), ByteRange::Last(5));
        for text in ["", "-", "5", "5-4", "a-b", "1-2-3"] {
            assert!(byte_range(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_without_a_unit_is_in_seconds() {
        let milliseconds = |text| duration(text).map(|time| time.as_millis()).ok();
        assert_eq!(["0.5", "2m", "250ms"].map(milliseconds), [500, 120_000, 250].map(Some));
        assert_eq!(["-1", "inf", "soon"].map(milliseconds), [None; 3]);
    }

    #[test]
    fn extreme_values_can_be_shown() {
        assert_eq!(
            [0, 1536, 4 << 20, u64::MAX].map(show_size),
            ["0 B", "1.5 KiB", "4 MiB", "16 EiB"]
        );
        assert_eq!(show_time(u64::MAX), "9999-12-31T23:59:59Z");
    }

    #[test]
    fn rates_are_bytes_a_second_and_never_bits() {
        for text in ["200MB/s", "200M", "200 MB/sec", "200MBps", "0.2GB/s", &show_rate(200_099_999)]
        {
            assert_eq!(rate(text).unwrap(), 200_000_000, "{text}");
        }
        assert_eq!(rate("64MiB/s").unwrap(), 64 << 20);
        for text in ["200Mb/s", "1Gbit/s", "200Mbps", "fast", "5MB/h"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }
}
