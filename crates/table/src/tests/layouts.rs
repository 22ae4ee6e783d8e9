use arrow_array::types::Int8Type;
use arrow_array::{
    Date64Array, Decimal64Array, DictionaryArray, Int64Array, LargeStringArray, StringArray,
    StringViewArray,
};
use arrow_ipc::reader::StreamReader;

use super::*;
use crate::{conform, plain_head, plain_row_group};

#[test]
fn every_type_reads_back_from_every_layout() {
    for (seed, layout) in (0..9).zip(LAYOUTS.into_iter().cycle()) {
        let records = every_type(seed, [1, 700, 20_000][seed as usize / 3]);
        let fields: Vec<_> = (0..records.num_columns()).rev().collect();
        let query = Query::of_records(&records.schema(), &fields, &[]).unwrap();
        for max_bytes in [64 << 10, 4 << 20] {
            let row_groups = row_groups(&records, layout, max_bytes);
            assert!(
                select(&row_groups, &query) == records.project(&fields).unwrap(),
                "seed {seed}"
            );
            let fits = |row_group: &RowGroup| {
                (row_group.stored.len() as u32..=max_bytes).contains(&row_group.plain_len)
            };
            assert!(row_groups.iter().all(fits));
        }
    }
}

#[test]
fn any_range_of_any_fields_reads_back_from_its_own_blocks() {
    let records = every_type(1, 20_000);
    let mut rng = SmallRng::seed_from_u64(1);
    for layout in LAYOUTS {
        let [row_group] = &row_groups(&records, layout, 16 << 20)[..] else {
            panic!("it is one row group")
        };
        for _ in 0..60 {
            let fields: Vec<_> =
                (0..records.num_columns()).filter(|_| rng.random_bool(0.2)).collect();
            let first = [rng.random_range(0..19_000), 8175, 8176][rng.random_range(0..3)];
            let len = [0, 1, 2, 1000][rng.random_range(0..4)];
            let query = Query::of_records(&records.schema(), &fields, &[]).unwrap();
            let found =
                query.records(&answer(row_group, query.plan(), first..first + len).unwrap());
            let wanted = records.project(&fields).unwrap().slice(first as usize, len as usize);
            assert!(found.unwrap() == wanted, "{layout:?} {fields:?} {first} {len}");
        }
    }
}

#[test]
fn the_plain_bytes_are_an_arrow_stream_of_the_records() {
    for (seed, layout) in (0..6).zip(LAYOUTS.into_iter().cycle()) {
        let records = every_type(seed, [1, 3000][seed as usize % 2]);
        let mut stream = plain_head(&records.schema()).unwrap().to_vec();
        for row_group in row_groups(&records, layout, 64 << 10) {
            let plain = plain_row_group(&row_group.shape, row_group.stored).unwrap();
            let facts = (plain.len() as u32, berth_buffer::crc32c(&plain));
            assert_eq!(facts, (row_group.plain_len, row_group.plain_crc));
            stream.extend(plain);
        }
        let read = StreamReader::try_new(&stream[..], None).unwrap().map(Result::unwrap);
        assert!(concat_batches(&records.schema(), &read.collect::<Vec<_>>()).unwrap() == records);
    }
}

#[test]
fn one_field_of_fifteen_reads_its_share_and_a_record_is_one_read() {
    let mut rng = SmallRng::seed_from_u64(1);
    let column = |at: u8| {
        (at.to_string(), array((0..40_000).map(|_| rng.random::<i64>()).collect::<Int64Array>()))
    };
    let records = RecordBatch::try_from_iter((0..15).map(column)).unwrap();
    let spans = |row_group: &RowGroup, fields: &[usize], rows| {
        let query = Query::of_records(&records.schema(), fields, &[]).unwrap();
        Scan::new(&row_group.shape, query.plan(), rows).unwrap().spans().to_vec()
    };
    for (layout, share, reads) in [(Layout::Nsm, 1, 1), (Layout::Dsm, 15, 15), (Layout::Csm, 15, 1)]
    {
        let row_group = &row_groups(&records, layout, 4 << 20)[0];
        let bytes: usize = spans(row_group, &[7], 0..row_group.rows).iter().map(Range::len).sum();
        assert_eq!(bytes * share, row_group.stored.len(), "{layout:?}");
        assert_eq!(spans(row_group, &Vec::from_iter(0..15), 9000..9001).len(), reads, "{layout:?}");
    }
}

#[test]
fn other_forms_of_a_type_are_stored_as_the_plain_one() {
    let words = vec![Some("a"), None, Some("a")];
    let given = batch([
        ("dictionary", array(words.iter().copied().collect::<DictionaryArray<Int8Type>>())),
        ("large", array(LargeStringArray::from(words.clone()))),
        ("view", array(StringViewArray::from(words.clone()))),
        ("day", array(Date64Array::from(vec![1, 2, 3]))),
        (
            "price",
            array(Decimal64Array::from(vec![-1, 2, 3]).with_precision_and_scale(9, 2).unwrap()),
        ),
    ]);
    let schema = stored_schema(&given.schema()).unwrap();
    let stored = conform(&given.project(&[4, 3, 2, 1, 0]).unwrap(), &schema).unwrap();
    let names: Vec<_> =
        schema.fields().iter().map(|own| crate::type_name(own.data_type())).collect();
    assert_eq!(names, ["string", "string", "string", "timestamp(ms)", "decimal(9,2)"]);
    assert!(
        stored.columns()[..3].iter().all(|own| *own == array(StringArray::from(words.clone())))
    );
    assert_eq!(stored.column(4).to_data().buffer::<i128>(0), [-1, 2, 3]);

    let refusal = |records: RecordBatch| conform(&records, &schema).unwrap_err().to_string();
    assert!(refusal(given.project(&[0]).unwrap()).contains("no field \"large\""));
    assert!(refusal(batch([("dictionary", given.column(3).clone())])).contains("is string, not"));
}

#[test]
fn a_record_longer_than_a_row_group_is_refused_by_its_number() {
    let records = batch([("text", array(StringArray::from(vec!["a".into(), "b".repeat(70_000)])))]);
    let mut cutter = RowGroupCutter::new(records.schema(), Layout::Csm, 64 << 10);
    cutter.push(&records).unwrap();
    assert_eq!(cutter.cut().unwrap().unwrap().rows, 1);
    assert!(cutter.cut().unwrap_err().to_string().starts_with("record 2 does not fit"));
}
