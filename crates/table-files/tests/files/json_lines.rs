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
    assert_refused("[{\"a\":1}]", &["line 1", "array"]);
}

#[test]
fn nan_and_infinity_are_read_as_python_writes_them() {
    let table = Table::read("{\"s\":\"\\\"NaN\",\"x\":NaN}\n{\"x\":-Infinity}\n{\"x\":1}");
    assert_eq!(table.column("x"), "float64: NaN|-inf|1.0");
    assert_eq!(table.column("s"), "string: \"NaN|null|null");
}
