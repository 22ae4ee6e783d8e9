//! Parquet and Arrow as other programs write them.

use std::sync::Arc;

use arrow_array::types::Int32Type;
use arrow_array::{Decimal128Array, ListArray, RecordBatch};
use arrow_ipc::CompressionType;
use berth_table_files::Format;
use parquet::basic::{Compression, Encoding};
use parquet::data_type::{Int96, Int96Type};
use parquet::file::properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::fixture::*;

/// Between them they have every encoding that the library writes.
pub fn encodings() -> Vec<WriterPropertiesBuilder> {
    let plain = || WriterProperties::builder().set_dictionary_enabled(false);
    let split = ["int32", "int64", "float32", "float64", "pair"].into_iter().fold(
        plain().set_column_encoding("string".into(), Encoding::DELTA_LENGTH_BYTE_ARRAY),
        |split, name| split.set_column_encoding(name.into(), Encoding::BYTE_STREAM_SPLIT),
    );
    let delta = plain().set_writer_version(WriterVersion::PARQUET_2_0);
    vec![WriterProperties::builder(), plain(), split, delta]
}

#[test]
fn parquet_opens_with_every_common_codec_and_encoding() {
    let codecs = [
        Compression::SNAPPY,
        Compression::ZSTD(Default::default()),
        Compression::GZIP(Default::default()),
        Compression::LZ4,
        Compression::LZ4_RAW,
    ];
    for codec in codecs {
        for properties in encodings() {
            let properties = properties.set_compression(codec).set_max_row_group_row_count(Some(3));
            assert_eq!(Table::read(parquet(&every_type(), properties)).batch, every_type());
        }
    }
}

#[test]
fn an_arrow_stream_needs_no_end_marker() {
    for codec in [None, Some(CompressionType::LZ4_FRAME), Some(CompressionType::ZSTD)] {
        let bytes = arrow_stream(&every_type(), codec);
        assert_eq!(Table::read(&bytes).batch, every_type());
        assert_eq!(Table::read(&bytes[..bytes.len() - 8]).batch, every_type());
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    let table = every_type();
    let files = [Format::Parquet, Format::Arrow].map(|format| export(format, &table));
    for bytes in files.into_iter().chain([arrow_stream(&table, None)]) {
        for len in [bytes.len() / 2, bytes.len() - 9] {
            assert_refused(&bytes[..len], &["bad "]);
        }
    }
}

#[test]
fn other_layouts_become_the_stored_types() {
    let table = converted_types();
    for bytes in [arrow_stream(&table, None), parquet(&table, WriterProperties::builder())] {
        let table = Table::read(bytes);
        for name in ["large", "view", "dictionary"] {
            assert_eq!(table.column(name), "string: more than twelve bytes|null|");
        }
        assert_eq!(table.column("unused"), "string: null|null|null");
        assert!(table.column("large_bytes").starts_with("bytes: \\x6d6f"));
        assert_eq!(table.column("large_bytes"), table.column("view_bytes"));
        assert!(table.column("day").starts_with("timestamp(ms): 1970-01-02T00:00:00|null"));
        assert_eq!(table.column("cents"), "decimal(12,2): -1.50|null|0.01");
    }
}

fn assert_both_refused(table: &RecordBatch, parts: &[&str]) {
    assert_refused(arrow_stream(table, None), parts);
    assert_refused(parquet(table, WriterProperties::builder()), parts);
}

#[test]
fn a_nested_column_is_refused_by_name() {
    let lists = ListArray::from_iter_primitive::<Int32Type, _, _>([Some([Some(1)])]);
    assert_both_refused(&batch([("tags", array(lists))]), &["\"tags\"", "cannot hold"]);
}

#[test]
fn a_decimal_with_more_digits_than_its_type_is_refused() {
    let values = Decimal128Array::from(vec![1000]).with_precision_and_scale(3, 0).unwrap();
    assert_both_refused(&batch([("x", array(values))]), &["1000"]);
}

#[test]
fn a_given_type_must_be_the_files_own() {
    let bytes = export(Format::Parquet, &every_type());
    Table::read_with(&bytes, &typed("int8", "int8"));
    assert_refused_with(&bytes, &typed("int8", "int64"), &["only text files"]);
}

#[test]
fn an_int96_timestamp_is_neither_wrapped_nor_rounded() {
    let int96 = |julian_day, nanos| {
        let schema = Arc::new(parse_message_type("message m { required int96 at; }").unwrap());
        let mut writer = SerializedFileWriter::new(vec![], schema, Default::default()).unwrap();
        let mut group = writer.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        let values = [Int96::from(vec![nanos, 0, julian_day])];
        column.typed::<Int96Type>().write_batch(&values, None, None).unwrap();
        column.close().unwrap();
        group.close().unwrap();
        writer.into_inner().unwrap()
    };
    let fine = int96(2_440_588, 1);
    let far = int96(5_373_484, 0);
    let micros = typed("at", "timestamp(us)");
    assert_eq!(Table::read(&fine).column("at"), "timestamp(ns): 1970-01-01T00:00:00.000000001");
    assert_refused_with(&fine, &micros, &["\"at\"", "--type"]);
    assert_refused(&far, &["\"at\"", "--type"]);
    assert_eq!(Table::read_with(&far, &micros).column("at"), "timestamp(us): 9999-12-31T00:00:00");
}
