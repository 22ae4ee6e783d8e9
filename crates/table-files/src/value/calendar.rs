//! The Gregorian calendar over every count of days or seconds that Arrow can hold, which is far
//! more years than date libraries cover.

use arrow_schema::TimeUnit;

pub const DAY_SECONDS: i64 = 86_400;
pub const SECOND_NANOS: i64 = 1_000_000_000;

/// The calendar repeats after 400 years.
const CYCLE_DAYS: i64 = 146_097;
/// From 1 March of year 0 to 1970. Years that start in March end with their leap day.
const EPOCH_DAYS: i64 = 719_468;

/// The digits after the point in a second.
pub fn unit_digits(unit: TimeUnit) -> u32 {
    match unit {
        TimeUnit::Second => 0,
        TimeUnit::Millisecond => 3,
        TimeUnit::Microsecond => 6,
        TimeUnit::Nanosecond => 9,
    }
}

/// Nanoseconds as a count of this unit, if no digit is lost.
pub fn in_unit(nanos: i128, unit: TimeUnit) -> Option<i128> {
    let tick = 10_i128.pow(9 - unit_digits(unit));
    let count = nanos / tick;
    (count * tick == nanos).then_some(count)
}

/// Days since 1970, if the date exists. The year has at most 12 digits.
pub fn days_of(year: i64, month: i64, day: i64) -> Option<i64> {
    let last = match month {
        2 => 28 + i64::from(year % 4 == 0 && (year % 100 != 0 || year % 400 == 0)),
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => return None,
    };
    let year = year - i64::from(month <= 2);
    let in_year = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
    let in_cycle = days_before(year.rem_euclid(400)) + in_year;
    (1..=last).contains(&day).then(|| year.div_euclid(400) * CYCLE_DAYS + in_cycle - EPOCH_DAYS)
}

/// The year, month and day.
pub fn date_of(days: i64) -> (i64, i64, i64) {
    let days = days + EPOCH_DAYS;
    let in_cycle = days.rem_euclid(CYCLE_DAYS);
    let year = (in_cycle - in_cycle / 1460 + in_cycle / 36_524 - in_cycle / 146_096) / 365;
    let in_year = in_cycle - days_before(year);
    let from_march = (5 * in_year + 2) / 153;
    let month = (from_march + 2) % 12 + 1;
    let year = days.div_euclid(CYCLE_DAYS) * 400 + year + i64::from(month <= 2);
    (year, month, in_year - (153 * from_march + 2) / 5 + 1)
}

fn days_before(year_of_cycle: i64) -> i64 {
    year_of_cycle * 365 + year_of_cycle / 4 - year_of_cycle / 100
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_and_dates_are_inverses() {
        assert_eq!(date_of(0), (1970, 1, 1));
        assert_eq!(days_of(2000, 2, 29), Some(11_016));
        assert_eq!(days_of(1900, 2, 29), None);
        for days in -CYCLE_DAYS - EPOCH_DAYS..=-EPOCH_DAYS + 800 {
            let (year, month, day) = date_of(days);
            assert_eq!(days_of(year, month, day), Some(days));
        }
    }
}
