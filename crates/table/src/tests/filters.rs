use std::cmp::Ordering;

use arrow_array::cast::AsArray;
use arrow_array::types::Int32Type;
use arrow_array::{
    BooleanArray, Date32Array, Decimal128Array, Float32Array, Float64Array, Int32Array, Int64Array,
    StringArray, TimestampSecondArray, UInt64Array,
};

use super::*;

/// The first field holds the records' numbers.
fn passing(records: &RecordBatch, row_groups: &[RowGroup], filter: &str) -> Vec<i32> {
    let query = Query::of_records(&records.schema(), &[0], &[filter.into()]).unwrap();
    select(row_groups, &query).column(0).as_primitive::<Int32Type>().values().to_vec()
}

fn edges() -> RecordBatch {
    let prices = Decimal128Array::from(vec![Some(5), Some(6), Some(-6), None]);
    let long = "x".repeat(20);
    batch([
        ("n", array(Int32Array::from(vec![0, 1, 2, 3]))),
        ("price", array(prices.with_precision_and_scale(9, 2).unwrap())),
        ("big", array(UInt64Array::from(vec![0, 1, u64::MAX - 1, u64::MAX]))),
        ("f", array(Float64Array::from(vec![-0.0, f64::NAN, f64::NEG_INFINITY, 1.5]))),
        ("g", array(Float32Array::from(vec![0.1, 0.2, 0.3, 0.4]))),
        ("day", array(Date32Array::from(vec![-1, 0, 1, 8766]))),
        ("at", array(TimestampSecondArray::from(vec![0, 3600, 3601, 86_400]))),
        ("ok", array(BooleanArray::from(vec![Some(true), Some(false), None, Some(true)]))),
        ("a b", array(StringArray::from(vec![Some(""), Some("it's"), Some(&long), None]))),
    ])
}

#[test]
fn values_at_the_edges_of_each_type_compare_as_in_sql() {
    let records = edges();
    let alone = (0..4).flat_map(|row| row_groups(&records.slice(row, 1), Layout::Csm, 1 << 20));
    for row_groups in [row_groups(&records, Layout::Nsm, 1 << 20), alone.collect()] {
        for (filter, wanted) in [
            ("price < 0.055", &[0, 2][..]),
            ("price >= 0.055", &[1]),
            ("price = 0.055", &[]),
            ("price != 0.055", &[0, 1, 2]),
            ("price > -0.065", &[0, 1, 2]),
            ("price BETWEEN 0.06 - 0.01 AND 6e-2", &[0, 1]),
            ("price NOT IN (0.05, 0.051)", &[1, 2]),
            ("NOT (price > 0 OR n = 9)", &[2]),
            ("price < 99999999999999999999999999999999999999", &[0, 1, 2]),
            ("PRICE is null", &[3]),
            ("big > 18446744073709551614", &[3]),
            ("-1 < big", &[0, 1, 2, 3]),
            ("f = 0", &[0]),
            ("f > 1e308", &[1]),
            ("f = 'NaN' OR f = '-inf'", &[1, 2]),
            ("f * 2 = n", &[0, 3]),
            ("g = 0.1", &[0]),
            ("day >= DATE '1994-01-01'", &[3]),
            ("day < '1970-01-01 12:00'", &[0, 1]),
            ("at = '1970-01-01T02:00:00+01:00'", &[1]),
            ("at > '1970-01-01 01:00:00.5'", &[2, 3]),
            ("ok", &[0, 3]),
            ("NOT ok", &[1]),
            ("\"a b\" IN ('', 'it''s')", &[0, 1]),
            ("\"a b\" > 'xxxxxxxxxxxxxxxxxxx'", &[2]),
            ("\"a b\" = x'69742773'", &[1]),
            ("\"a b\" <= \"a b\"", &[0, 1, 2]),
        ] {
            assert_eq!(passing(&records, &row_groups, filter), wanted, "{filter}");
        }
    }
}

#[test]
fn a_bad_filter_is_refused_with_its_cause() {
    let deep = "(".repeat(10_000);
    let long = vec!["n = 1"; 2000].join(" OR ");
    for (filter, cause) in [
        ("", "expected a field or a value at the end"),
        ("m < 1", "no field \"m\": it has \"n\", \"price\""),
        ("n < 1 n", "expected an operator or the end at `n`"),
        ("n = NULL", "IS NULL"),
        ("n / 2 = 1", "'/' has no meaning"),
        ("n = 'one'", "write a number in place of 'one'"),
        ("n < 1x", "`1x` is not a number"),
        ("day > 1994-01-01", "is date, not a number"),
        ("day > '01/02/1994'", "write '2024-01-31'"),
        ("\"a b\" = 'open", "never closed"),
        ("n", "conditions"),
        (&deep, "nests at most"),
        (&long, "list values with IN"),
    ] {
        let error = Query::of_records(&edges().schema(), &[0], &[filter.into()]).unwrap_err();
        assert!(error.to_string().contains(cause), "{filter}: {error}");
    }
}

type Truth = Vec<Option<bool>>;

/// A condition over fields `c0` and on, and its value for each record in three-valued logic.
fn condition(rng: &mut SmallRng, columns: &[Vec<Option<i64>>], depth: u32) -> (String, Truth) {
    let [one, other] = [(); 2].map(|()| rng.random_range(0..columns.len()));
    let near = |rng: &mut SmallRng| {
        let values = &columns[one];
        values[rng.random_range(0..values.len())]
            .unwrap_or(0)
            .saturating_add(rng.random_range(-1..=1))
    };
    let each = |test: &dyn Fn(i64) -> bool| columns[one].iter().map(|own| own.map(test)).collect();
    let tests = [
        ("<", Ordering::is_lt as fn(Ordering) -> bool),
        (">=", Ordering::is_ge),
        ("=", Ordering::is_eq),
        ("!=", Ordering::is_ne),
    ];
    let (symbol, holds) = tests[rng.random_range(0..4)];
    match rng.random_range(0..if depth == 0 { 4 } else { 9 }) {
        0 => (
            format!("c{one} IS NULL"),
            columns[one].iter().map(|own| Some(own.is_none())).collect(),
        ),
        1 => {
            let value = near(rng);
            (format!("c{one} {symbol} {value}"), each(&|own| holds(own.cmp(&value))))
        }
        2 => {
            let values: Vec<_> = (0..rng.random_range(1..14)).map(|_| near(rng)).collect();
            let list = format!("{values:?}").replace(['[', ']'], "");
            (format!("c{one} IN ({list})"), each(&|own| values.contains(&own)))
        }
        3 => {
            let pairs = columns[one].iter().zip(&columns[other]);
            let truth = pairs
                .map(|(a, b)| a.zip(*b).map(|(a, b)| holds((i128::from(a) + 1).cmp(&b.into()))));
            (format!("c{one} + 1 {symbol} c{other}"), truth.collect())
        }
        4 => {
            let (text, truth) = condition(rng, columns, depth - 1);
            (format!("NOT ({text})"), truth.iter().map(|own| own.map(|own| !own)).collect())
        }
        choice => {
            let [(left, a), (right, b)] = [(); 2].map(|()| condition(rng, columns, depth - 1));
            let (word, wins) = if choice % 2 == 0 { ("OR", true) } else { ("AND", false) };
            let join = |(a, b): (Option<bool>, _)| {
                if [a, b].contains(&Some(wins)) { Some(wins) } else { a.and(b) }
            };
            (format!("({left}) {word} ({right})"), a.into_iter().zip(b).map(join).collect())
        }
    }
}

#[test]
fn random_filters_pass_the_records_that_a_plain_evaluation_does() {
    const ROWS: i32 = 9000;
    let mut rng = SmallRng::seed_from_u64(7);
    let mut column = |shift: u32| {
        let value = |row: i32| (rng.random::<i64>() >> shift).saturating_add((row / 500).into());
        let values: Vec<_> = (0..ROWS).map(value).collect();
        values
            .into_iter()
            .map(|value| (shift % 2 == 1 || rng.random_bool(0.8)).then_some(value))
            .collect()
    };
    let columns: Vec<Vec<_>> = [63, 62, 56, 49, 40, 0].map(&mut column).into();
    let named = (0..)
        .zip(&columns)
        .map(|(at, own)| (format!("c{at}"), array(Int64Array::from(own.clone()))));
    let numbers = ("n".to_owned(), array(Int32Array::from_iter_values(0..ROWS)));
    let records = RecordBatch::try_from_iter([numbers].into_iter().chain(named)).unwrap();
    let mut skipped = 0;
    for (layout, max_bytes) in LAYOUTS.into_iter().zip([64 << 10, 64 << 10, 1 << 20]) {
        let row_groups = row_groups(&records, layout, max_bytes);
        for _ in 0..70 {
            let (filter, truth) = condition(&mut rng, &columns, 3);
            let wanted: Vec<_> =
                (0..ROWS).filter(|row| truth[*row as usize] == Some(true)).collect();
            assert!(passing(&records, &row_groups, &filter) == wanted, "{filter}");
            let query = Query::of_records(&records.schema(), &[], &[filter]).unwrap();
            skipped +=
                row_groups.iter().filter(|row_group| !query.may_match(&row_group.bounds)).count();
        }
    }
    assert!(skipped > 20, "only {skipped} row groups were skipped");
}
