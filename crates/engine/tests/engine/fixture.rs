//! Disks and pieces to test with.

use std::io;
use std::sync::LazyLock;

use berth_buffer::{AlignedBuf, Checked};
use berth_engine::device::{Profile, Span, Write};
use berth_engine::{Device, Engine, Identity, Options, PieceId, Result, SimulatedDevice};
use bytes::Bytes;

pub const KIB: u32 = 1 << 10;
pub const MIB: u32 = 1 << 20;
pub const IDENTITY: Identity = Identity { cluster: 0x0123_4567_89ab_cdef_1122_3344, disk: 7 };
pub const SUPERBLOCK_OFFSETS: [u64; 2] = [0, 64 << 10];
pub const ARRAY_OFFSET: u64 = 128 << 10;

static NOISE: LazyLock<Bytes> = LazyLock::new(|| {
    let mut noise = AlignedBuf::new(20 * MIB as usize);
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise.freeze()
});

/// Bytes that follow from `seed`; aligned for direct I/O if it is even.
pub fn data(seed: u64, len: u32) -> Checked {
    let start = (seed % 1021 * 4096 + seed % 2 * (seed % 4093)) as usize;
    Checked::new(NOISE.slice(start..start + len as usize))
}

pub fn simulated(size_mib: u64) -> (SimulatedDevice, Engine) {
    let device = SimulatedDevice::new(size_mib << 20, 0);
    let engine = Engine::format_on(device.clone(), IDENTITY, &Options::default()).unwrap();
    (device, engine)
}

pub fn open(device: &SimulatedDevice) -> Result<Engine> {
    Engine::open_on(device.clone(), &Options::default())
}

/// Puts `data(id, len)` as piece `id` for each pair, all at once.
pub fn put_all(engine: &Engine, pieces: impl IntoIterator<Item = (u64, u32)>) {
    let puts: Vec<_> =
        pieces.into_iter().map(|(id, len)| engine.put(PieceId(id), data(id, len))).collect();
    for put in puts {
        put.wait().unwrap();
    }
}

pub fn delete_all(engine: &Engine, ids: impl IntoIterator<Item = u64>) -> u64 {
    engine.delete(ids.into_iter().map(PieceId).collect()).wait().unwrap()
}

/// Whether piece `id` reads as `data(id, len)`. Other bytes fail the test.
pub fn holds(engine: &Engine, id: u64, len: u32) -> bool {
    let read = engine.read(PieceId(id), 0..len).wait();
    assert!(read.iter().all(|found| *found == data(id, len)), "piece {id} has wrong bytes");
    read.is_ok()
}

type Watcher = Box<dyn Fn(&[Write]) + Send + Sync>;

/// A simulated device with another profile, whose writes can be watched.
pub struct Altered {
    pub device: SimulatedDevice,
    pub alter: fn(&mut Profile),
    pub watch: Watcher,
}

impl Altered {
    pub fn new(device: &SimulatedDevice, alter: fn(&mut Profile)) -> Self {
        Self { device: device.clone(), alter, watch: Box::new(|_| {}) }
    }
}

impl Device for Altered {
    fn profile(&self) -> Profile {
        let mut profile = self.device.profile();
        (self.alter)(&mut profile);
        profile
    }

    fn read(&self, spans: &[Span]) -> Vec<io::Result<Bytes>> {
        self.device.read(spans)
    }

    fn write(&self, writes: Vec<Write>) -> io::Result<()> {
        (self.watch)(&writes);
        self.device.write(writes)
    }

    fn flush(&self) -> io::Result<()> {
        self.device.flush()
    }
}
