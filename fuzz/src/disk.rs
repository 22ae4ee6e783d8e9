//! What a disk holds: the engine opens it, reads all of it, and writes to it.

use std::sync::LazyLock;

use berth_buffer::{Checked, crc32c};
use berth_engine::device::Span;
use berth_engine::{Device, Engine, Identity, Options, PieceId, SimulatedDevice};

const DISK_BYTES: u64 = 32 << 20;
const PAGE_BYTES: usize = 4096;
const SUPERBLOCKS: [u64; 2] = [0, 64 << 10];
const SUPERBLOCK_FIELDS_BYTES: usize = 80;
const ONODE_ARRAY: u64 = 128 << 10;
const ONODE_BYTES: usize = 64;

/// The pages of a disk with a few pieces.
static PAGES: LazyLock<Vec<(u64, Vec<u8>)>> = LazyLock::new(|| {
    let device = SimulatedDevice::new(DISK_BYTES, 1);
    let engine =
        Engine::format_on(device.clone(), Identity { cluster: 1, disk: 2 }, &Options::default())
            .expect("it formats");
    for (id, len) in [(1, 100), (2, 9000), (3, 460_000)] {
        engine.put(PieceId(id), Checked::new(vec![0; len].into())).wait().expect("it has room");
    }
    drop(engine);
    let page = |offset| {
        (
            offset,
            device.read(&[Span { offset, len: PAGE_BYTES }]).remove(0).expect("it reads").to_vec(),
        )
    };
    device
        .written()
        .into_iter()
        .map(page)
        .filter(|(_, bytes)| bytes.iter().any(|byte| *byte != 0))
        .collect()
});

/// The first `len` bytes of the unchanged page at `offset`.
fn original(offset: u64, len: usize) -> Vec<u8> {
    PAGES.iter().find(|(at, _)| *at == offset).expect("the page is in use").1[..len].to_vec()
}

/// Says whether the disk opens and every piece reads, with `bytes` at each of `offsets`.
fn open(offsets: &[u64], bytes: &[u8]) -> bool {
    let device = SimulatedDevice::new(DISK_BYTES, 1);
    PAGES
        .iter()
        .for_each(|(offset, page)| device.corrupt(*offset, |old| old.copy_from_slice(page)));
    offsets.iter().for_each(|offset| {
        device.corrupt(*offset, |old| old[..bytes.len()].copy_from_slice(bytes))
    });
    let Ok(engine) = Engine::open_on(device, &Options::default()) else { return false };
    let pieces = engine.list(PieceId(0), 64);
    let reads = |piece: &berth_engine::Piece| {
        let read = engine.read(piece.id, 0..piece.onode.len_bytes()).wait();
        read.inspect(|bytes| assert_eq!(crc32c(bytes.bytes()), bytes.crc())).is_ok()
    };
    let whole = pieces.iter().filter(|piece| reads(piece)).count() == 3;
    _ = engine.put(PieceId(99), Checked::new(vec![1; 100].into())).wait();
    _ = engine.delete(pieces.iter().map(|piece| piece.id).collect()).wait();
    whole
}

pub fn superblock_seed() -> Vec<u8> {
    original(0, SUPERBLOCK_FIELDS_BYTES)
}

pub fn superblock(input: &[u8]) -> bool {
    let mut sector = input.to_vec();
    sector.resize(508, 0);
    sector.extend(crc32c(&sector).to_le_bytes());
    open(&SUPERBLOCKS, &sector)
}

pub fn onode_seed() -> Vec<u8> {
    original(ONODE_ARRAY, 5 * ONODE_BYTES)
}

/// Opens a disk whose onode array starts with the input. An onode's checksum covers the index of
/// the first onode of its piece, so the links are followed to mend it.
pub fn onode(input: &[u8]) -> bool {
    let mut page = input.to_vec();
    page.resize(PAGE_BYTES, 0);
    let mut heads: Vec<u32> = (0..(PAGE_BYTES / ONODE_BYTES) as u32).collect();
    for (index, onode) in (0u32..).zip(page.chunks_mut(ONODE_BYTES)) {
        if onode.iter().all(|byte| *byte == 0) {
            continue;
        }
        let head = heads[index as usize];
        let next = u32::from_le_bytes([onode[4], onode[5], onode[6], onode[7]]);
        if let Some(follower) = heads.get_mut(next as usize) {
            *follower = head;
        }
        let crc = crc32c(&[&index.to_le_bytes()[..], &head.to_le_bytes(), &onode[4..]].concat());
        onode[..4].copy_from_slice(&crc.to_le_bytes());
    }
    open(&[ONODE_ARRAY], &page)
}
