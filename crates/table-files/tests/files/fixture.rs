//! Files made from bytes, and a table with the awkward values of every type.

use std::fs::File;
use std::io::{Seek, Write};
use std::sync::Arc;

use arrow_array::*;
use arrow_ipc::CompressionType;
use arrow_ipc::writer::{IpcWriteOptions, StreamWriter};
use arrow_select::concat::concat_batches;
use berth_table::{parse_type, type_name};
use berth_table_files::{Export, Format, Import, ImportOptions, Result, cell_text};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::WriterPropertiesBuilder;

pub const FORMATS: [Format; 4] = [Format::Csv, Format::JsonLines, Format::Parquet, Format::Arrow];

pub fn file(bytes: impl AsRef<[u8]>) -> File {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(bytes.as_ref()).unwrap();
    file.rewind().unwrap();
    file
}

pub fn options(change: impl FnOnce(&mut ImportOptions)) -> ImportOptions {
    let mut options = ImportOptions::default();
    change(&mut options);
    options
}

pub fn typed(name: &str, word: &str) -> ImportOptions {
    options(|options| options.types.push((name.into(), parse_type(word).unwrap())))
}

/// A whole file, as imported.
#[derive(Debug)]
pub struct Table {
    pub batch: RecordBatch,
    pub notes: String,
}

impl Table {
    pub fn try_read(bytes: impl AsRef<[u8]>, options: &ImportOptions) -> Result<Self> {
        let import = Import::open(file(bytes), options)?;
        let schema = import.schema();
        let notes = import.notes().join("\n");
        let batches = import.collect::<Result<Vec<_>>>()?;
        Ok(Self { batch: concat_batches(&schema, &batches).unwrap(), notes })
    }

    #[track_caller]
    pub fn read_with(bytes: impl AsRef<[u8]>, options: &ImportOptions) -> Self {
        Self::try_read(bytes, options).unwrap()
    }

    #[track_caller]
    pub fn read(bytes: impl AsRef<[u8]>) -> Self {
        Self::read_with(bytes, &ImportOptions::default())
    }

    /// A column's type and values, such as `int64: 1|null|3`.
    pub fn column(&self, name: &str) -> String {
        let column = self.batch.column_by_name(name).unwrap();
        let cells = (0..column.len()).map(|row| cell_text(column, row).unwrap_or("null".into()));
        format!("{}: {}", type_name(column.data_type()), cells.collect::<Vec<_>>().join("|"))
    }
}

#[track_caller]
pub fn assert_refused_with(bytes: impl AsRef<[u8]>, options: &ImportOptions, parts: &[&str]) {
    let message = Table::try_read(bytes, options).map(|_| ()).unwrap_err().to_string();
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}

#[track_caller]
pub fn assert_refused(bytes: impl AsRef<[u8]>, parts: &[&str]) {
    assert_refused_with(bytes, &ImportOptions::default(), parts);
}

pub fn export(format: Format, batch: &RecordBatch) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut export = Export::new(format, batch.schema(), &mut bytes).unwrap();
    export.write(batch).unwrap();
    export.finish().unwrap();
    bytes
}

pub fn parquet(batch: &RecordBatch, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let mut writer =
        ArrowWriter::try_new(vec![], batch.schema(), Some(properties.build())).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

pub fn arrow_stream(batch: &RecordBatch, codec: Option<CompressionType>) -> Vec<u8> {
    let options = IpcWriteOptions::default().try_with_compression(codec).unwrap();
    let mut writer = StreamWriter::try_new_with_options(vec![], &batch.schema(), options).unwrap();
    writer.write(batch).unwrap();
    writer.into_inner().unwrap()
}

pub fn batch<N: AsRef<str>>(columns: impl IntoIterator<Item = (N, ArrayRef)>) -> RecordBatch {
    let columns = columns.into_iter().map(|(name, column)| (name, column, true));
    RecordBatch::try_from_iter_with_nullable(columns).unwrap()
}

pub fn array(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

/// Six values and a null.
fn column<A: Array + FromIterator<Option<T>>, T>(values: [T; 6]) -> A {
    values.into_iter().map(Some).chain([None]).collect()
}

/// Its last row is all nulls.
pub fn every_type() -> RecordBatch {
    macro_rules! extremes {
        ($array:ty, $own:ty) => {
            column::<$array, $own>([<$own>::MIN, <$own>::MAX, 0, 1, 100, <$own>::MAX - 1])
        };
    }
    let decimals = |digits: u8, scale| {
        let most = 10_i128.pow(digits.into()) - 1;
        let values: Decimal128Array = column([most, -most, 0, 1, -1, 1234]);
        array(values.with_precision_and_scale(digits, scale).unwrap())
    };
    let floats = [f32::NAN, f32::NEG_INFINITY, -0.0, f32::MAX, 1e-45, 0.1];
    let doubles = [f64::NAN, f64::INFINITY, -0.0, f64::MIN, 5e-324, 0.1 + 0.2];
    let strings = ["", " a, \"b\" ", "=1+1", "007", "Zoë\r\n中\0", "more than twelve bytes"];
    let bytes: [&[u8]; 6] = [b"", b"\0", b"\xff\xfe", b"12", b",\n", b"\\x"];
    let pairs = (0..7).map(|row| (row < 6).then_some([row, 255]));
    let seconds = [-62_135_596_801, 253_402_300_800, 0, -1, 1, 1_700_000_000];
    batch([
        ("null", array(NullArray::new(7))),
        ("bool", array(column::<BooleanArray, _>([true, false, true, true, false, false]))),
        ("int8", array(extremes!(Int8Array, i8))),
        ("int16", array(extremes!(Int16Array, i16))),
        ("int32", array(extremes!(Int32Array, i32))),
        ("int64", array(extremes!(Int64Array, i64))),
        ("uint8", array(extremes!(UInt8Array, u8))),
        ("uint16", array(extremes!(UInt16Array, u16))),
        ("uint32", array(extremes!(UInt32Array, u32))),
        ("uint64", array(extremes!(UInt64Array, u64))),
        ("float32", array(column::<Float32Array, _>(floats))),
        ("float64", array(column::<Float64Array, _>(doubles))),
        ("price", decimals(9, 3)),
        ("whole", decimals(38, 0)),
        ("fraction", decimals(38, 38)),
        ("string", array(column::<StringArray, _>(strings))),
        ("bytes", array(column::<BinaryArray, _>(bytes))),
        ("pair", array(FixedSizeBinaryArray::try_from_sparse_iter_with_size(pairs, 2).unwrap())),
        ("date", array(extremes!(Date32Array, i32))),
        ("time_s", array(column::<Time32SecondArray, _>([0, 1, 59, 60, 3600, 86_399]))),
        ("time_ns", array(column::<Time64NanosecondArray, _>([0, 1, 2, 3, 4, 86_399_999_999_999]))),
        ("at_s", array(column::<TimestampSecondArray, _>(seconds))),
        ("at_ms", array(extremes!(TimestampMillisecondArray, i64).with_timezone("Europe/Paris"))),
        ("at_us", array(extremes!(TimestampMicrosecondArray, i64).with_timezone("+05:30"))),
        ("at_ns", array(extremes!(TimestampNanosecondArray, i64))),
    ])
}

/// Types that tables store as another.
pub fn converted_types() -> RecordBatch {
    let words = [Some("more than twelve bytes"), None, Some("")];
    let bytes = words.map(|word| word.map(str::as_bytes));
    let cents = Decimal64Array::from(vec![Some(-150), None, Some(1)]);
    batch([
        ("large", array(LargeStringArray::from_iter(words))),
        ("view", array(StringViewArray::from_iter(words))),
        ("dictionary", array(Int8DictionaryArray::from_iter(words))),
        ("unused", array(Int8DictionaryArray::from_iter([None::<&str>; 3]))),
        ("large_bytes", array(LargeBinaryArray::from_iter(bytes))),
        ("view_bytes", array(BinaryViewArray::from_iter(bytes))),
        ("day", array(Date64Array::from(vec![Some(86_400_000), None, Some(0)]))),
        ("cents", array(cents.with_precision_and_scale(12, 2).unwrap())),
    ])
}
