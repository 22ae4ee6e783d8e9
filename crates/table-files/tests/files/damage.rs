//! Damaged files are read or refused. A panic would abort a release build.
//!
//! `BERTH_DAMAGE_SEEDS` sets how many files each test damages, for a longer run.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow_array::RecordBatch;
use arrow_ipc::CompressionType;
use arrow_select::concat::concat_batches;
use berth_table_files::{Format, Import, ImportOptions, cell_text};
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::binary::encodings;
use crate::fixture::*;

fn damage(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    let at = rng.random_range(0..bytes.len());
    match rng.random_range(0..16) {
        0 => bytes.truncate(at + 1),
        1 => bytes.insert(at, rng.random()),
        2..=3 => bytes[at..].iter_mut().take(rng.random_range(1..12)).for_each(|byte| *byte = 0xff),
        4..=6 => bytes[at] = *b"\0\x7f\x80\",;\n\r-.:e9{\\".choose(rng).unwrap(),
        7..=9 => bytes[at] = rng.random_range(0..20),
        10..=12 => bytes[at] = rng.random(),
        _ => bytes[at] ^= 1 << rng.random_range(0..8),
    }
}

fn read_all(bytes: &[u8], options: &ImportOptions) {
    let Ok(import) = Import::open(file(bytes), options) else { return };
    // A few bytes can rightly hold billions of nulls.
    for batch in import.take(4).flatten() {
        for column in batch.columns() {
            column.to_data().validate_full().unwrap();
            (0..column.len().min(100)).for_each(|row| drop(cell_text(column, row)));
        }
    }
}

fn assert_no_panic(files: &[Vec<u8>], options: &ImportOptions) {
    let seeds = std::env::var("BERTH_DAMAGE_SEEDS").map_or(3000, |seeds| seeds.parse().unwrap());
    let panics = (0..seeds).filter(|seed| {
        let rng = &mut StdRng::seed_from_u64(*seed);
        let mut bytes = files.choose(rng).unwrap().clone();
        (0..rng.random_range(1..4)).for_each(|_| damage(&mut bytes, rng));
        catch_unwind(AssertUnwindSafe(|| read_all(&bytes, options))).is_err()
    });
    assert_eq!(panics.collect::<Vec<_>>(), [0; 0], "these seeds panic");
}

/// One table for each column, so that less damage lands on names and more of it is reached.
fn columns() -> Vec<RecordBatch> {
    let tables = [every_type(), converted_types()];
    let tables = tables.map(|table| concat_batches(&table.schema(), [&table; 6]).unwrap());
    let columns = tables
        .iter()
        .flat_map(|table| (0..table.num_columns()).map(|index| table.project(&[index]).unwrap()));
    columns.collect()
}

#[test]
fn damaged_text_never_panics() {
    let mut files = [Format::Csv, Format::JsonLines].map(|own| export(own, &every_type())).to_vec();
    assert_no_panic(&files, &options(|options| options.known = Some(every_type().schema())));
    let saved = "Title;;\n\na;b;c\r\n1.234,5;31.01.24 1:05 PM;\"x\"\"\"\n;;\n−1e3;Jan 2, 2024;é\n";
    files.push(saved.into());
    files.push("# a\n#b\tc\n\ta\ta\n1\t\"x\tNA\n# d\n2\ty\"\t3\n".into());
    files.push(" [{\"é\":[1,\"]\"]},\n{\"b\":\"2024-01-31 01:00\"}]".into());
    files.push(saved.encode_utf16().flat_map(u16::to_le_bytes).collect());
    assert_no_panic(&files, &ImportOptions::default());
}

#[test]
fn damaged_arrow_never_panics() {
    let mut files = vec![export(Format::Arrow, &every_type().project(&[1, 15]).unwrap())];
    for table in columns() {
        let codecs = [None, Some(CompressionType::LZ4_FRAME), Some(CompressionType::ZSTD)];
        files.extend(codecs.map(|codec| arrow_stream(&table, codec)));
        files.push(export(Format::Arrow, &Table::read(arrow_stream(&table, None)).batch));
    }
    assert_no_panic(&files, &ImportOptions::default());
}

#[test]
fn damaged_parquet_never_panics() {
    let mut files = vec![export(Format::Parquet, &every_type())];
    for table in columns() {
        let codecs = [Compression::SNAPPY, Compression::ZSTD(Default::default()), Compression::LZ4];
        let compressed = codecs.map(|codec| WriterProperties::builder().set_compression(codec));
        files.extend(encodings().into_iter().chain(compressed).map(|properties| {
            parquet(&table, properties.set_statistics_enabled(EnabledStatistics::None))
        }));
    }
    assert_no_panic(&files, &ImportOptions::default());
}
