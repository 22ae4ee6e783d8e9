//! Bits that flip, and disks that are not what they seem.

use berth_buffer::crc32c;
use berth_engine::{Engine, Error, Options, PieceId, SimulatedDevice};

use crate::fixture::*;

const LENS: [u32; 6] = [1, 4 * KIB, 9000, 64 * KIB, 300 * KIB + 5, MIB];

fn filled() -> (SimulatedDevice, Engine) {
    let (device, engine) = simulated(16);
    put_all(&engine, (0..).zip(LENS));
    (device, engine)
}

fn flip(device: &SimulatedDevice, offset: u64, bit: u8) {
    device.corrupt(offset, |bytes| bytes[0] ^= 1 << bit);
}

fn intact(engine: &Engine) -> usize {
    (0..).zip(LENS).filter(|&(id, len)| holds(engine, id, len)).count()
}

#[test]
fn a_flipped_bit_in_data_fails_the_reads_of_its_chunk_and_no_others() {
    let (device, engine) = filled();
    let mut rng = fastrand::Rng::with_seed(2);
    for (id, len) in (0..).zip(LENS).cycle().take(300) {
        let at = rng.u32(..len);
        let bit = rng.u8(..8);
        let offset = engine.piece(PieceId(id)).unwrap().onode.offset_bytes() + u64::from(at);
        flip(&device, offset, bit);
        for range in [0..len, at..at + 1] {
            assert!(matches!(engine.read(PieceId(id), range).wait(), Err(Error::Corrupt { .. })));
        }
        assert_eq!(engine.read(PieceId(id), 0..1).wait().is_ok(), at >= 64 * KIB);
        flip(&device, offset, bit);
    }
    assert_eq!(intact(&engine), LENS.len());
}

#[test]
fn a_flipped_bit_in_the_array_loses_one_piece_at_most_and_no_space() {
    let mut lost = 0;
    for byte in (0..10 * 64).step_by(3) {
        let (device, engine) = filled();
        flip(&device, ARRAY_OFFSET + byte, byte as u8 % 8);
        let range = engine.read(PieceId(5), 70_000..70_010).wait().unwrap();
        assert_eq!(range.bytes(), &data(5, MIB).bytes()[70_000..70_010]);
        drop(engine);

        let engine = open(&device).unwrap();
        assert!(engine.discarded_cells() > 0 && intact(&engine) >= LENS.len() - 1);
        lost += LENS.len() - intact(&engine);
        delete_all(&engine, 0..6);
        assert_eq!(engine.stats().used_bytes, 0);
    }
    assert!(lost > 100);
}

#[test]
fn a_piece_whose_onode_is_damaged_can_still_be_deleted() {
    let (device, engine) = filled();
    drop(engine);
    let engine = open(&device).unwrap();
    (0..8).for_each(|cell| flip(&device, ARRAY_OFFSET + cell * 64 + 20, 0));
    assert_eq!(delete_all(&engine, 0..6), 6);
    assert_eq!(engine.stats().used_bytes, 0);
}

#[test]
fn putting_a_damaged_piece_again_mends_it() {
    let (device, engine) = filled();
    let used_bytes = engine.stats().used_bytes;
    flip(&device, engine.piece(PieceId(2)).unwrap().onode.offset_bytes(), 0);
    flip(&device, ARRAY_OFFSET + 30, 0);
    put_all(&engine, (0..).zip(LENS));
    assert_eq!(engine.stats().used_bytes, used_bytes);
    drop(engine);
    assert_eq!(intact(&open(&device).unwrap()), LENS.len());
}

#[test]
fn after_a_clean_close_damage_to_the_last_commit_is_reported_not_dropped() {
    let (device, engine) = filled();
    flip(&device, engine.piece(PieceId(0)).unwrap().onode.offset_bytes(), 0);
    drop(engine);
    let read = open(&device).unwrap().read(PieceId(0), 0..1).wait();
    assert!(matches!(read, Err(Error::Corrupt { .. })));
}

#[test]
fn either_superblock_stands_in_for_the_other_and_mends_it() {
    let (device, engine) = filled();
    drop(engine);
    for byte in (0..80).chain(508..512) {
        for copy in SUPERBLOCK_OFFSETS {
            flip(&device, copy + byte, byte as u8 % 8);
            assert_eq!(open(&device).unwrap().stats().pieces, LENS.len() as u64);
        }
    }
    device.corrupt(0, |page| page.fill(0));
    assert_eq!(intact(&open(&device).unwrap()), LENS.len());
}

#[test]
fn a_disk_with_both_superblocks_damaged_is_neither_opened_nor_formatted() {
    let (device, engine) = filled();
    drop(engine);
    SUPERBLOCK_OFFSETS.into_iter().for_each(|copy| flip(&device, copy + 50, 0));
    assert!(matches!(open(&device), Err(Error::Damaged { .. })));
    let formatted = Engine::format_on(device, IDENTITY, &Options::default());
    assert!(matches!(formatted, Err(Error::Damaged { .. })));
}

#[test]
fn a_backup_superblock_that_outlived_another_format_is_not_trusted() {
    // A partition array, and a file system that leaves the first sector empty.
    for (offset, signature) in [(510, [0x55, 0xaa]), (1080, [0x53, 0xef])] {
        let (device, engine) = filled();
        drop(engine);
        device.corrupt(0, |page| page.fill(0));
        device.corrupt(offset, |bytes| bytes[..2].copy_from_slice(&signature));
        assert!(matches!(open(&device), Err(Error::Foreign { .. })));
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (device, engine) = filled();
    drop(engine);
    device.corrupt(0, |sector| {
        sector[8] = 2;
        let crc = crc32c(&sector[..508]);
        sector[508..512].copy_from_slice(&crc.to_le_bytes());
    });
    let writes = device.traffic().writes;
    let formatted = Engine::format_on(device.clone(), IDENTITY, &Options::default());
    for error in [open(&device).unwrap_err(), formatted.unwrap_err()] {
        assert!(matches!(error, Error::NewerFormat { found: 2, supported: 1, .. }));
        assert!(error.to_string().contains("format version 2"));
    }
    assert_eq!(device.traffic().writes, writes);
}
