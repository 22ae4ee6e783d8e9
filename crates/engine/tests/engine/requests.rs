//! What requests answer, and what they cost the device.

use std::sync::mpsc;

use berth_buffer::Checked;
use berth_engine::{Engine, Error, Options, Pending, PieceId, SimulatedDevice};

use crate::fixture::*;

#[test]
fn requests_on_one_piece_take_effect_in_call_order() {
    fn spawnable<T>(pending: Pending<T>) -> Pending<T>
    where
        Pending<T>: Future + Send + 'static,
        Engine: Send + Sync,
    {
        pending
    }
    let (_, engine) = simulated(16);
    let id = PieceId(1);
    let early = spawnable(engine.read(id, 0..5));
    let first = engine.put(id, data(1, 5));
    let read_first = engine.read(id, 0..5);
    let delete = engine.delete(vec![id, id]);
    let read_none = engine.read(id, 0..5);
    let second = engine.put(id, data(2, 5));
    let read_second = engine.read(id, 0..5);

    assert_eq!(read_second.wait().unwrap(), data(2, 5));
    assert_eq!(read_first.wait().unwrap(), data(1, 5));
    assert!(matches!(early.wait(), Err(Error::NotFound { .. })));
    assert!(matches!(read_none.wait(), Err(Error::NotFound { .. })));
    assert!(first.wait().is_ok() && second.wait().is_ok());
    assert_eq!(delete.wait().unwrap(), 1);
}

#[test]
fn a_repeated_put_succeeds_and_other_bytes_conflict_even_with_the_same_checksum() {
    let (_, engine) = simulated(16);
    let zeros = Checked::new(vec![0; 5].into());
    let polynomial = Checked::new(vec![0xf1, 0x76, 0xec, 0x05, 0x01].into());
    assert_eq!(zeros.crc(), polynomial.crc());
    let onode = engine.put(PieceId(1), zeros.clone()).wait().unwrap();
    assert_eq!(engine.put(PieceId(1), zeros).wait().unwrap(), onode);
    for other in [polynomial, data(1, 5), data(1, 6)] {
        assert!(matches!(engine.put(PieceId(1), other).wait(), Err(Error::Conflict { .. })));
    }
}

#[test]
fn lengths_and_ranges_out_of_bounds_are_invalid() {
    let (_, engine) = simulated(64);
    for len in [0, 16 * MIB + 1] {
        assert!(matches!(engine.put(PieceId(1), data(0, len)).wait(), Err(Error::Invalid { .. })));
    }
    put_all(&engine, [(1, 10)]);
    for (start, end) in [(0, 11), (11, 11), (5, 4), (0, u32::MAX)] {
        assert!(matches!(engine.read(PieceId(1), start..end).wait(), Err(Error::Invalid { .. })));
    }
    assert!(engine.read(PieceId(1), 10..10).wait().unwrap().bytes().is_empty());
}

#[test]
fn a_small_piece_takes_one_block_and_one_read() {
    let (device, engine) = simulated(16);
    put_all(&engine, [(1, 1), (2, 4 * KIB)]);
    assert_eq!(engine.stats().used_bytes, 2 * 4096);
    let before = device.traffic();
    assert!(holds(&engine, 1, 1) && holds(&engine, 2, 4 * KIB));
    let after = device.traffic();
    assert_eq!((after.reads - before.reads, after.read_bytes - before.read_bytes), (2, 2 * 4096));
}

#[test]
fn a_range_of_a_large_piece_costs_its_onode_and_its_chunk() {
    let (device, engine) = simulated(64);
    put_all(&engine, [(1, 16 * MIB)]);
    let before = device.traffic().read_bytes;
    let found = engine.read(PieceId(1), 9_000_000..9_000_100).wait().unwrap();
    assert_eq!(found.bytes(), &data(1, 16 * MIB).bytes()[9_000_000..9_000_100]);
    assert_eq!(device.traffic().read_bytes - before, (4 + 64) << 10);
}

#[test]
fn puts_that_wait_together_share_two_writes_and_one_flush() {
    let (device, engine) = simulated(64);
    let before = device.traffic();
    let flushes = engine.stats().flushes;
    put_all(&engine, (0..32).map(|id| (id, 4 * KIB)));
    let after = device.traffic();
    assert_eq!((after.reads, after.writes), (before.reads, before.writes + 2));
    assert_eq!((after.flushes, engine.stats().flushes), (before.flushes + 1, flushes + 1));
}

#[test]
fn an_aligned_payload_reaches_the_device_without_a_copy() {
    let (seen, parts) = mpsc::channel();
    let mut device = Altered::new(&SimulatedDevice::new(16 << 20, 0), |_| {});
    device.watch = Box::new(move |writes| {
        for part in writes.iter().flat_map(|write| &write.parts) {
            let _ = seen.send((part.as_ptr().addr(), part.len()));
        }
    });
    let engine = Engine::format_on(device, IDENTITY, &Options::default()).unwrap();
    put_all(&engine, [(2, MIB + 7)]);
    let payload = (data(2, MIB).bytes().as_ptr().addr(), MIB as usize);
    assert!(parts.try_iter().any(|part| part == payload));
}

#[test]
fn the_held_ids_of_huge_ranges_include_a_put_that_is_under_way() {
    let (_, engine) = simulated(16);
    put_all(&engine, [(1, 1), (5, 1), (9, 1)]);
    let under_way = engine.put(PieceId(1 << 40), data(1 << 40, 1));
    assert_eq!(engine.held_among(&[6..u64::MAX, 0..5, 9..10]), [1, 9, 1 << 40].map(PieceId));
    under_way.wait().unwrap();
}

#[test]
fn deleting_absent_pieces_does_not_touch_the_device() {
    let (device, engine) = simulated(16);
    put_all(&engine, [(0, 1)]);
    let before = device.traffic();
    assert_eq!(delete_all(&engine, 1..10_000), 0);
    assert_eq!(device.traffic(), before);
    assert_eq!(delete_all(&engine, 0..10_000), 1);
}

#[test]
fn opening_reads_no_more_for_large_pieces_than_for_small() {
    let read_on_open = |len| {
        let (device, engine) = simulated(512);
        put_all(&engine, (0..100).map(|id| (2 * id, len)));
        drop(engine);
        let before = device.traffic().read_bytes;
        assert_eq!(open(&device).unwrap().stats().pieces, 100);
        device.traffic().read_bytes - before
    };
    assert_eq!(read_on_open(4 * MIB), read_on_open(1));
}

#[test]
fn listing_pages_through_the_pieces_in_order() {
    let (_, engine) = simulated(16);
    put_all(&engine, [(9, 90), (3, 30), (u64::MAX, 1), (5, 50)]);
    let page = |first| -> Vec<_> {
        let pieces = engine.list(PieceId(first), 2);
        pieces.iter().map(|piece| (piece.id.0, piece.onode.len_bytes())).collect()
    };
    assert_eq!([page(0), page(6)], [[(3, 30), (5, 50)], [(9, 90), (u64::MAX, 1)]]);
}

#[test]
fn a_flood_of_requests_is_refused_at_the_cap() {
    let (_, engine) = simulated(16);
    let mut reads: Vec<_> = (0..=1 << 16).map(|_| engine.read(PieceId(1), 0..1)).collect();
    assert!(matches!(reads.pop().unwrap().wait(), Err(Error::Busy)));
    assert!(matches!(reads.pop().unwrap().wait(), Err(Error::NotFound { .. })));
}
