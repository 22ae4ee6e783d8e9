//! The limits on a file, and the bound on a batch.

use arrow_array::{DictionaryArray, Int8Array, StringArray};
use berth_table_files::{Format, Import};
use parquet::file::properties::WriterProperties;

use crate::fixture::*;

const MIB: usize = 1 << 20;

fn named(names: impl IntoIterator<Item = String>, format: Format) -> Vec<u8> {
    export(format, &batch(names.into_iter().map(|name| (name, array(Int8Array::from(vec![1]))))))
}

#[test]
fn a_file_has_at_most_1024_fields() {
    for format in FORMATS {
        let wide = |count| named((0..count).map(|index| format!("c{index}")), format);
        assert_eq!(Table::read(wide(1024)).batch.num_columns(), 1024);
        assert_refused(wide(1025), &["at most 1024 fields"]);
        assert_refused(wide(1100), &["at most 1024 fields"]);
    }
}

#[test]
fn a_name_has_at_most_255_bytes() {
    for format in FORMATS {
        let with = |name: &str| named([name.into(), "last".into()], format);
        Table::read(with(&"n".repeat(255)));
        assert_refused(with(&"é".repeat(128)), &["255 bytes"]);
    }
}

#[test]
fn a_missing_or_repeated_name_is_replaced_by_one_that_no_column_has() {
    let given = ["", "a", "a", "a_2", "column1", "a"].map(String::from);
    for format in [Format::Csv, Format::Parquet, Format::Arrow] {
        let table = Table::read(named(given.clone(), format));
        let names: Vec<_> =
            table.batch.schema().fields().iter().map(|f| f.name().clone()).collect();
        assert_eq!(names, ["column1_2", "a", "a_3", "a_2", "column1", "a_4"], "{format}");
        assert_eq!(table.notes.matches("is called").count(), 3, "{}", table.notes);
    }
}

#[test]
fn a_record_has_at_most_8_mib() {
    let long = |len| batch([("x", array(StringArray::from(vec!["a".into(), "b".repeat(len)])))]);
    for format in FORMATS {
        assert_refused(export(format, &long(8 * MIB + 1)), &["at most 8 MiB"]);
    }
    assert_eq!(Table::read(export(Format::Arrow, &long(8 * MIB))).batch.num_rows(), 2);
    assert_eq!(Table::read(format!("x\n{}\n", "b".repeat(8 * MIB))).batch.num_rows(), 1);
}

#[test]
fn an_open_quote_is_refused_without_reading_to_the_end() {
    let text = format!("a,b\n1,2\n3,\"{}", ("x".repeat(1023) + "\n").repeat(9 << 10));
    assert_refused(text, &["line 3", "closing quote"]);
}

fn batch_rows(bytes: impl AsRef<[u8]>) -> Vec<usize> {
    let import = Import::open(file(bytes), &Default::default()).unwrap();
    import.map(|batch| batch.unwrap().num_rows()).collect()
}

#[test]
fn many_rows_come_in_bounded_batches() {
    let table = batch([("x", array(Int8Array::from(vec![1; 10_000])))]);
    for format in FORMATS {
        assert_eq!(batch_rows(export(format, &table)), [8192, 1808], "{format}");
    }
}

#[test]
fn a_dictionary_unfolds_one_bounded_batch_at_a_time() {
    let values = array(StringArray::from(vec!["x".repeat(MIB)]));
    let table = batch([("x", array(DictionaryArray::new(Int8Array::from(vec![0; 20]), values)))]);
    let properties = WriterProperties::builder().set_dictionary_page_size_limit(2 * MIB);
    for bytes in [arrow_stream(&table, None), parquet(&table, properties)] {
        let rows = batch_rows(bytes);
        assert!(rows.iter().all(|rows| *rows <= 8) && rows.iter().sum::<usize>() == 20, "{rows:?}");
    }
}
