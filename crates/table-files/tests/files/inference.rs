//! The type that a column of text gets, and the doubts that stop an import.

use berth_table_files::DateOrder;

use crate::fixture::*;

/// A file with these values, parted by `|`, in its column `x`.
fn csv(values: &str) -> String {
    values.split('|').fold("id;x\n".into(), |text, value| text + "1;" + value + "\n")
}

#[track_caller]
fn assert_read(values: &str, expected: &str) {
    assert_eq!(Table::read(csv(values)).column("x"), expected);
}

#[test]
fn a_column_gets_the_first_type_that_loses_nothing() {
    assert_read("TRUE|false|", "bool: true|false|null");
    assert_read("1| -2 |", "int64: 1|-2|null");
    assert_read("1|18446744073709551615", "uint64: 1|18446744073709551615");
    assert_read("-1|18446744073709551615", "decimal(38,0): -1|18446744073709551615");
    assert_read("1|2.5|1e3|nan|-Infinity", "float64: 1.0|2.5|1000.0|NaN|-inf");
    assert_read("9007199254740993|0.5", "decimal(38,1): 9007199254740993.0|0.5");
    assert_read("1|1e999", "string: 1|1e999");
    assert_read("|\"\"", "string: null|");
}

#[test]
fn codes_stay_text() {
    assert_read("1234|007", "string: 1234|007");
    assert_read("007|12", "string: 007|12");
    assert_read("+15550100|12", "string: +15550100|12");
    assert_read("192.168.100.200", "string: 192.168.100.200");
    assert_read("3:15|2:10", "string: 3:15|2:10");
}

#[test]
fn thousands_may_be_grouped() {
    for values in ["1,234.5", "1.234,5", "1 234,5", "1'234.5", "1\u{a0}234,5"] {
        assert_read(values, "float64: 1234.5");
    }
}

#[test]
fn dates_and_times_have_many_spellings() {
    let dates =
        "2024-01-31|2024/1/31|31.01.2024|1/31/2024|31 Jan 2024|31-JAN-2024|January 31, 2024";
    dates.split('|').for_each(|date| assert_read(date, "date: 2024-01-31"));
    assert_read("1/31/2024 1:05 PM", "timestamp(us): 2024-01-31T13:05:00");
    assert_read("2024-01-31 01:00:00+02:00", "timestamp(us,UTC): 2024-01-30T23:00:00Z");
    assert_read("12:00:01 AM|1:02:03.5", "time(us): 00:00:01|01:02:03.500000");
    assert_read("2023-02-29", "string: 2023-02-29");
}

#[test]
fn an_ambiguous_date_needs_its_order() {
    let text = csv("01/01/2024|01/02/2024");
    assert_refused(&text, &["line 3", "01/02/2024", "--date-order"]);
    let mdy = options(|options| options.date_order = Some(DateOrder::Mdy));
    assert_eq!(Table::read_with(text, &mdy).column("x"), "date: 2024-01-01|2024-01-02");
    assert_read("01/02/2024|13/02/2024", "date: 2024-02-01|2024-02-13");
}

#[test]
fn a_year_with_no_century_is_read_only_when_asked() {
    assert_read("31/01/24", "string: 31/01/24");
    let dmy = options(|options| options.date_order = Some(DateOrder::Dmy));
    let table = Table::read_with(csv("31/01/68|31/01/69"), &dmy);
    assert_eq!(table.column("x"), "date: 2068-01-31|1969-01-31");
}

#[test]
fn an_ambiguous_number_needs_its_decimal_mark() {
    assert_refused(csv("5|1.234"), &["line 3", "1.234", "--decimal-mark"]);
    assert_refused("id,x\n1,\"1,234\"\n", &["line 2", "--decimal-mark"]);
    let comma = options(|options| options.decimal_mark = Some(','));
    assert_eq!(Table::read_with(csv("1.234"), &comma).column("x"), "int64: 1234");
    assert_read("1.234|0,5", "float64: 1234.0|0.5");
    assert_eq!(Table::read("id,x\n1,1.234\n").column("x"), "float64: 1.234");
}

#[test]
fn the_last_row_counts_as_much_as_the_first() {
    let late = |last: &str| csv(&("7|".repeat(20_000) + last));
    assert!(Table::read(late("7.5")).column("x").starts_with("float64: 7.0|"));
    let table = Table::read(late("unknown"));
    assert!(table.column("x").starts_with("string: 7|"));
    assert!(table.notes.contains("line 20002"), "{}", table.notes);
    assert_refused_with(late("300"), &typed("x", "int8"), &["line 20002", "int8"]);
}

#[test]
fn a_given_type_overrides_inference() {
    let read = |values, word| Table::read_with(csv(values), &typed("x", word)).column("x");
    assert_eq!(read("007", "int16"), "int16: 7");
    assert_eq!(read("1.50", "string"), "string: 1.50");
    assert_eq!(read("1,5", "decimal(5,2)"), "decimal(5,2): 1.50");
    assert_eq!(read("yes|N|1|f", "bool"), "bool: true|false|true|false");
    assert_eq!(read("3:15", "time(s)"), "time(s): 03:15:00");
    assert_refused_with(csv("1"), &typed("y", "int8"), &["--type", "\"y\""]);
}

#[test]
fn a_given_type_never_cuts_a_value() {
    for (value, word) in [
        ("1.5", "int64"),
        ("-1", "uint8"),
        ("0.125", "decimal(5,2)"),
        ("1000", "decimal(5,2)"),
        ("1e39", "float32"),
        ("2024-01-31 10:00", "date"),
        ("2024-01-31 10:00:00.5", "timestamp(s)"),
        ("2024-01-31 10:00Z", "timestamp(s)"),
        ("2024-01-31 10:00", "timestamp(s,Europe/Paris)"),
        ("\\x0102", "bytes(3)"),
    ] {
        assert_refused_with(csv(value), &typed("x", word), &["line 2", word]);
    }
}
