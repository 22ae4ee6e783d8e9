//! One JSON object a line.

use crate::fixture::*;

#[test]
fn keys_may_be_missing_late_or_in_any_order() {
    let table = Table::read("{\"a\":1}\r\n\n{\"b\":true,\"a\":null}\n{\"a\":2.5}");
    assert_eq!(table.column("a"), "float64: 1.0|null|2.5");
    assert_eq!(table.column("b"), "bool: null|true|null");
}

#[test]
fn strings_stay_strings_unless_they_are_dates() {
    let table = Table::read(r#"{"n":"12","b":"true","nan":"NaN","day":"2024-01-31"}"#);
    assert_eq!(table.column("n"), "string: 12");
    assert_eq!(table.column("b"), "string: true");
    assert_eq!(table.column("nan"), "string: NaN");
    assert_eq!(table.column("day"), "date: 2024-01-31");
}

#[test]
fn nested_values_become_json_text_with_a_note() {
    let table = Table::read(r#"{"a":{"b":[1,2]}}"#);
    assert_eq!(table.column("a"), r#"string: {"b":[1,2]}"#);
    assert!(table.notes.contains("nested"));
}

#[test]
fn deep_nesting_does_not_overflow_the_stack() {
    let text = format!("{{\"a\":{}{}}}", "[".repeat(200_000), "]".repeat(200_000));
    assert_eq!(Table::read(text).batch.num_rows(), 1);
}

#[test]
fn a_line_that_is_not_one_object_is_refused() {
    assert_refused("{\"a\":1}\n{\"a\":\n", &["line 2", "not one JSON object"]);
    assert_refused("{\"a\":1,\"a\":2}", &["line 1", "twice"]);
}

#[test]
fn a_string_is_a_date_only_in_iso_form_unless_the_user_says_so() {
    let one = |text: &str| format!("{{\"x\":\"{text}\"}}");
    for text in [
        "March 5, 1999",
        "4 July 1776",
        "1/2/2024",
        "2024/01/31",
        "1:05:00 PM",
        "2024-01-31 1:05 PM",
    ] {
        assert_eq!(Table::read(one(text)).column("x"), format!("string: {text}"));
    }
    let instant = Table::read(one("2024-01-31 01:00:00.5+01:00"));
    assert_eq!(instant.column("x"), "timestamp(us,UTC): 2024-01-31T00:00:00.500000Z");
    assert_eq!(Table::read(one("13:05:00")).column("x"), "time(us): 13:05:00");
    let dates = typed("x", "date");
    assert_eq!(Table::read_with(one("4 July 1776"), &dates).column("x"), "date: 1776-07-04");
}

#[test]
fn an_array_reads_like_its_objects_on_lines() {
    let objects = [r#"{"a":1,"s":"],\"}\\"}"#, r#"{"a":NaN,"s":"é"}"#];
    let lines = Table::read(objects.join("\n")).batch;
    for (open, between, close) in [("[", ",", "]"), ("\u{feff} [\r\n  ", " ,\r\n  ", "\r\n]\r\n")] {
        assert_eq!(Table::read(format!("{open}{}{close}", objects.join(between))).batch, lines);
    }
    let object = format!("{{\"s\":\"{}\"}}", "é".repeat(50_000));
    let longer_than_a_record = format!("[{}]", vec![object; 90].join(","));
    assert_eq!(Table::read(longer_than_a_record).batch.num_rows(), 90);
}

#[test]
fn a_broken_array_is_refused_by_its_line() {
    assert_refused("[]", &["empty"]);
    assert_refused("[\n{\"a\":1},\n2]", &["line 3", "not one JSON object"]);
    assert_refused("[{\"a\":1},]", &["not one JSON object"]);
    assert_refused("[{\"a\":1},\n{\"a\":2}", &["line 2", "cut short"]);
    assert_refused("[{\"a\":1}]\n[{\"a\":2}]", &["line 2", "follows the end"]);
    assert_refused(format!("[{{\"a\":\"{}\"}}]", "a".repeat(8 << 20)), &["at most 8 MiB"]);
}

#[test]
fn nan_and_infinity_are_read_as_python_writes_them() {
    let table = Table::read("{\"s\":\"\\\"NaN\",\"x\":NaN}\n{\"x\":-Infinity}\n{\"x\":1}");
    assert_eq!(table.column("x"), "float64: NaN|-inf|1.0");
    assert_eq!(table.column("s"), "string: \"NaN|null|null");
}
