//! What is exported is imported unchanged.

use arrow_array::{Float64Array, Int64Array, RecordBatch, StringArray};
use berth_table_files::{Export, Format};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::fixture::*;

fn strings(values: &[&str]) -> RecordBatch {
    batch([("text", array(StringArray::from(values.to_vec())))])
}

#[test]
fn every_type_keeps_its_extreme_values_in_every_format() {
    let table = every_type();
    for format in FORMATS {
        let known = options(|options| options.known = Some(table.schema()));
        assert_eq!(Table::read_with(export(format, &table), &known).batch, table, "{format}");
    }
}

#[test]
fn binary_formats_keep_the_types_unaided() {
    for format in [Format::Parquet, Format::Arrow] {
        assert_eq!(Table::read(export(format, &every_type())).batch, every_type(), "{format}");
    }
}

#[test]
fn text_formats_keep_the_values_unaided() {
    let names = ["bool", "int64", "uint64", "float64", "whole", "fraction", "string", "at_ns"];
    let table = every_type().slice(0, 6);
    let table = batch(names.map(|name| (name, table.column_by_name(name).unwrap().clone())));
    for format in [Format::Csv, Format::JsonLines] {
        assert_eq!(Table::read(export(format, &table)).batch, table, "{format}");
    }
}

#[test]
fn a_table_with_no_rows_keeps_its_columns() {
    let table = every_type().slice(0, 0);
    for format in FORMATS {
        let mut known = options(|options| options.known = Some(table.schema()));
        known.format = Some(format);
        assert_eq!(Table::read_with(export(format, &table), &known).batch, table, "{format}");
    }
}

#[test]
fn text_that_looks_like_another_type_stays_text_in_csv() {
    let numbers = ["12", "-3", "1.50", "1,5", "1,234", "1e5", "1 000", "NaN", "true"];
    let times = ["2024-01-02", "01/02/2024", "Jan 2, 2024", "10:30:00", "2024-01-02T03:04:05Z"];
    for text in numbers.into_iter().chain(times) {
        let table = strings(&[text, text]);
        assert_eq!(Table::read(export(Format::Csv, &table)).batch, table, "{text}");
    }
}

#[test]
fn random_text_and_names_survive_csv() {
    let pieces = [
        "1", "20", ",", ";", "\t", "|", ".", "\"", "'", " ", "\n", "\r", "=", "-", "é", "a", "#",
        "NA",
    ];
    for seed in 0..2000 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let width = rng.random_range(1..4);
        let rows = rng.random_range(1..5);
        let mut text = |least| -> String {
            (0..rng.random_range(least..4)).map(|_| *pieces.choose(rng).unwrap()).collect()
        };
        let table = batch((0..width).map(|index| {
            let name = text(1) + &"x".repeat(index * 4);
            (name, array(StringArray::from_iter_values((0..rows).map(|_| text(0)))))
        }));
        let bytes = export(Format::Csv, &table);
        let read = Table::try_read(&bytes, &Default::default()).map(|read| read.batch);
        let csv = String::from_utf8_lossy(&bytes);
        assert_eq!(read.map_err(|error| error.to_string()), Ok(table), "seed {seed}: {csv:?}");
    }
}

#[test]
fn random_floats_keep_every_bit() {
    let mut rng = StdRng::seed_from_u64(1);
    let values = (0..5000).map(|_| f64::from_bits(rng.random())).filter(|value| !value.is_nan());
    let table = batch([("x", array(Float64Array::from_iter_values(values)))]);
    for format in [Format::Csv, Format::JsonLines] {
        assert!(Table::read(export(format, &table)).batch == table, "{format}");
    }
}

#[test]
fn formulas_are_guarded_and_negative_numbers_are_not() {
    let text = array(StringArray::from(vec!["=A1", "'@x", "'tis"]));
    let table = batch([("+name", text), ("n", array(Int64Array::from(vec![-1, 2, 3])))]);
    let csv = String::from_utf8(export(Format::Csv, &table)).unwrap();
    assert_eq!(csv, "\"'+name\",n\n\"'=A1\",-1\n\"''@x\",2\n'tis,3\n");
    let read = Table::read(csv);
    assert_eq!(read.batch, table);
    for part in ["off 1 name; --verbatim", "off 2 values; --verbatim"] {
        assert!(read.notes.contains(part), "{}", read.notes);
    }

    let mut export = Export::new(Format::Csv, table.schema(), Vec::new()).unwrap();
    assert_eq!(export.guarded(), 1);
    export.write(&table).unwrap();
    assert_eq!(export.guarded(), 3);
}

#[test]
fn a_file_that_no_export_would_write_keeps_its_apostrophes() {
    for (text, kept) in [
        ("id,text\n1,'-ish' he said\n2,'@bob hi'\n", "'-ish' he said|'@bob hi'"),
        ("id,text\n1,\"'-a, b\"\n2,@bob\n", "'-a, b|@bob"),
        ("id,text\n1,\"'-a, b\"\n2,-ish\n", "'-a, b|-ish"),
        ("\"id\",\"text\"\n1,\"'=a\"\n", "'=a"),
        ("id;text\n1;\"'=a\"\n", "'=a"),
    ] {
        let table = Table::read(text);
        assert_eq!(table.column("text"), format!("string: {kept}"));
        assert_eq!(table.notes, "");
    }
}

#[test]
fn verbatim_neither_adds_nor_removes_the_guard() {
    let table = strings(&["=A1", "'=A1"]);
    let mut bytes = Vec::new();
    let mut export = Export::new(Format::Csv, table.schema(), &mut bytes).unwrap().verbatim();
    export.write(&table).unwrap();
    export.finish().unwrap();
    assert_eq!(bytes, b"text\n=A1\n'=A1\n");
    assert_eq!(Table::read_with(bytes, &options(|options| options.verbatim = true)).batch, table);
}

#[test]
fn an_export_refuses_a_batch_of_other_types() {
    for format in FORMATS {
        let mut export = Export::new(format, every_type().schema(), Vec::new()).unwrap();
        assert!(export.write(&strings(&["a"])).is_err(), "{format}");
    }
}

#[test]
fn an_export_reports_a_full_output() {
    for format in FORMATS {
        let table = every_type();
        let mut room = [0; 100];
        let written = Export::new(format, table.schema(), &mut room[..])
            .and_then(|mut export| export.write(&table).and_then(|()| export.finish()));
        assert!(matches!(written, Err(berth_table_files::Error::Io(_))), "{format}: {written:?}");
    }
}
