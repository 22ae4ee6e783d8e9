use arrow_array::{Decimal128Array, Float64Array, Int32Array, Int64Array, StringArray};

use super::*;
use crate::Totals;

/// With two records in each row group.
fn total(
    records: &RecordBatch,
    keys: &[usize],
    calls: &str,
    filter: &str,
) -> Result<Vec<ArrayRef>> {
    let query = Query::of_totals(&records.schema(), keys, &[calls.into()], &[filter.into()])?;
    let mut totals = Totals::new(&query);
    for first in (0..records.num_rows()).step_by(2) {
        let row_group = &row_groups(&records.slice(first, 2), Layout::Csm, 1 << 20)[0];
        totals.add(&query, &answer(row_group, query.plan(), 0..2)?)?;
    }
    Ok(totals.finish(&query)?.columns().to_vec())
}

fn decimals(values: &[Option<i128>], scale: i8) -> ArrayRef {
    array(Decimal128Array::from(values.to_vec()).with_precision_and_scale(38, scale).unwrap())
}

fn sales() -> RecordBatch {
    batch([
        ("shop", array(StringArray::from(vec![Some("b"), None, Some("a"), Some("b")]))),
        ("price", decimals(&[Some(150), None, Some(-25), Some(1000)], 2)),
        ("units", array(Int32Array::from(vec![2, 3, 4, 5]))),
        ("weight", array(Float64Array::from(vec![0.5, 1.0, -2.0, 0.25]))),
    ])
}

#[test]
fn totals_leave_out_nulls_and_are_sorted_by_their_group_by_keys() {
    let calls = "count(*), count(price), sum(price * (1 - 0.5) * units), min(units), avg(price), sum(weight)";
    let wanted = [
        array(StringArray::from(vec![Some("a"), Some("b"), None])),
        array(Int64Array::from(vec![1, 2, 1])),
        array(Int64Array::from(vec![1, 2, 0])),
        decimals(&[Some(-500), Some(26_500), None], 3),
        array(Int32Array::from(vec![4, 2, 3])),
        array(Float64Array::from(vec![Some(-0.25), Some(5.75), None])),
        array(Float64Array::from(vec![-2.0, 0.75, 1.0])),
    ];
    assert_eq!(total(&sales(), &[0], calls, "units > 0").unwrap(), wanted);
    let ends = [array(StringArray::from(vec!["b"])), array(Float64Array::from(vec![-2.0]))];
    assert_eq!(total(&sales(), &[], "max(shop), min(weight)", "units > 0").unwrap(), ends);
}

#[test]
fn no_records_give_a_count_of_zero_and_no_group_by_keys() {
    let nothing = [array(Int64Array::from(vec![0])), decimals(&[None], 0)];
    assert_eq!(total(&sales(), &[], "count(*), sum(units)", "units > 9").unwrap(), nothing);
    assert!(total(&sales(), &[0], "count(*)", "units > 9").unwrap()[0].is_empty());
}

#[test]
fn a_total_past_its_limits_is_an_error_and_never_a_wrong_number() {
    let large = batch([("a", decimals(&[Some(6 * 10_i128.pow(37)); 4], 0))]);
    for (rows, calls) in [(2, "sum(a)"), (4, "sum(a)"), (2, "max(a * a)")] {
        let error = total(&large.slice(0, rows), &[], calls, "a > 0").unwrap_err();
        assert!(error.to_string().contains("more than 38 digits"), "{calls}");
    }
    let many = batch([("a", array(Int32Array::from_iter_values(0..4098)))]);
    assert_eq!(total(&many, &[0], "count(*)", "a < 4096").unwrap()[0].len(), 4096);
    assert!(
        total(&many, &[0], "count(*)", "a <= 4096")
            .unwrap_err()
            .to_string()
            .contains("4096 groups")
    );
}
