//! Power cuts and kills, against a reference model.

use std::collections::BTreeMap;

use berth_buffer::Checked;
use berth_engine::device::{Device, Profile, Span};
use berth_engine::{Engine, Error, Identity, OnodeId, Options, Pending, PieceId, SimulatedDevice};
use fastrand::Rng;

use crate::fixture::*;

const IDS: u64 = 96;

/// The states that each piece may be in; `None` is absence. An answered request leaves one.
type Model = BTreeMap<u64, Vec<Option<Checked>>>;

enum Call {
    Put(u64, Checked, Pending<OnodeId>),
    Delete(Vec<u64>, Pending<u64>),
    Read(u64, std::ops::Range<u32>, Pending<Checked>),
}

struct Run {
    rng: Rng,
    device: SimulatedDevice,
    model: Model,
    /// Cells that recovery cleared, and puts that were fragmented: proof that both happened.
    discarded: u64,
    fragmented: u64,
}

impl Run {
    fn new(seed: u64) -> Self {
        let device = SimulatedDevice::new(2 << 20, seed);
        let block_sizes = vec![4 * KIB, 16 * KIB, 64 * KIB];
        let options = Options { block_sizes, region_bytes: 256 << 10, ..Options::default() };
        Engine::format_on(device.clone(), IDENTITY, &options).unwrap();
        let model = (0..IDS).map(|id| (id, vec![None])).collect();
        Self { rng: Rng::with_seed(seed), device, model, discarded: 0, fragmented: 0 }
    }

    fn crash(&mut self) {
        if self.rng.u8(..4) == 0 { self.device.resume() } else { self.device.power_cycle() }
    }

    /// Opens the disk, at times after crashes in recovery itself, and checks it.
    fn recover(&mut self) -> Engine {
        while self.rng.u8(..3) == 0 {
            self.device.stop_after(self.rng.u64(..4));
            drop(open(&self.device));
            self.crash();
        }
        let as_file: fn(&mut Profile) = |profile| profile.slow_first_write = true;
        let device = Altered::new(&self.device, if self.rng.bool() { as_file } else { |_| {} });
        let engine = Engine::open_on(device, &Options::default()).unwrap();
        self.discarded += engine.discarded_cells();
        let mut used_bytes = 0;
        for (&id, states) in &mut self.model {
            let len = engine.piece(PieceId(id)).map(|piece| piece.onode.len_bytes());
            let found = len.map(|len| engine.read(PieceId(id), 0..len).wait().unwrap());
            assert!(states.contains(&found), "piece {id} is in a state that no request gave it");
            *states = vec![found];
            used_bytes += u64::from(len.unwrap_or(0).next_multiple_of(4 * KIB));
        }
        assert_eq!(engine.stats().used_bytes, used_bytes);
        engine
    }

    fn call(&mut self, engine: &Engine) -> Call {
        let id = self.rng.u64(..IDS);
        let stored = self.model[&id][0].clone();
        match self.rng.u8(..10) {
            0 => {
                let ids: Vec<u64> = (id..IDS).step_by(self.rng.usize(1..20)).take(5).collect();
                Call::Delete(ids.clone(), engine.delete(ids.into_iter().map(PieceId).collect()))
            }
            1 | 2 => {
                let len = stored.map_or(1, |stored| stored.bytes().len() as u32);
                let start = self.rng.u32(..len);
                let range = start..self.rng.u32(start..=len);
                Call::Read(id, range.clone(), engine.read(PieceId(id), range))
            }
            _ => {
                let len = match self.rng.u8(..8) {
                    0 => self.rng.u32(1..=4) * 16 * KIB,
                    1 => self.rng.u32(1..=200 * KIB),
                    _ => self.rng.u32(1..=9 * KIB),
                };
                let repeated = stored.filter(|_| self.rng.bool());
                let bytes = repeated.unwrap_or_else(|| data(self.rng.u64(..), len));
                Call::Put(id, bytes.clone(), engine.put(PieceId(id), bytes))
            }
        }
    }

    /// Holds an answer against the model, in call order.
    fn check(&mut self, call: Call) {
        match call {
            Call::Put(id, bytes, answer) => {
                let states = self.model.get_mut(&id).unwrap();
                match answer.wait() {
                    Ok(onode) => {
                        assert!(states.contains(&None) || states.contains(&Some(bytes.clone())));
                        self.fragmented += u64::from(onode.is_fragmented());
                        *states = vec![Some(bytes)];
                    }
                    Err(Error::Conflict { .. }) => assert!(states[0].iter().any(|b| *b != bytes)),
                    Err(Error::NoSpace { needed_bytes, free_bytes }) => {
                        assert!(needed_bytes > free_bytes && states[0].is_none());
                    }
                    Err(Error::Failed { .. }) => states.push(Some(bytes)),
                    Err(error) => panic!("{error}"),
                }
            }
            Call::Delete(ids, answer) => match answer.wait() {
                Ok(count) => {
                    let before = ids.iter().filter_map(|&id| self.model.insert(id, vec![None]));
                    assert_eq!(before.filter(|states| states[0].is_some()).count() as u64, count);
                }
                Err(Error::Failed { .. }) => {
                    ids.iter().for_each(|id| self.model.get_mut(id).unwrap().push(None));
                }
                Err(error) => panic!("{error}"),
            },
            Call::Read(id, range, answer) => {
                let range = range.start as usize..range.end as usize;
                let stored = self.model[&id][0].as_ref();
                let expected = stored.map(|stored| stored.bytes().get(range));
                match answer.wait() {
                    Ok(found) => assert!(expected == Some(Some(found.bytes()))),
                    Err(Error::NotFound { .. }) => assert!(expected.is_none()),
                    Err(Error::Invalid { .. }) => assert!(expected == Some(None)),
                    Err(Error::Failed { .. } | Error::Io { .. }) => {}
                    Err(error) => panic!("{error}"),
                }
            }
        }
    }

    fn live_until_crash(&mut self) {
        let engine = self.recover();
        self.device.stop_after(self.rng.u64(..40));
        for _ in 0..self.rng.u32(1..10) {
            let calls: Vec<Call> = (0..self.rng.u32(1..20)).map(|_| self.call(&engine)).collect();
            calls.into_iter().for_each(|call| self.check(call));
        }
        drop(engine);
        self.crash();
    }

    /// Every block can be used again once every piece is gone.
    fn check_nothing_leaked(&mut self) {
        let engine = self.recover();
        delete_all(&engine, 0..IDS);
        let stats = engine.stats();
        assert_eq!((stats.used_bytes, stats.pieces, stats.fragmented_pieces), (0, 0, 0));
        put_all(&engine, (0..stats.capacity_bytes >> 18).map(|id| (2 * id, 256 * KIB)));
        assert_eq!((engine.stats().free_bytes, engine.stats().fragmented_pieces), (0, 0));
    }
}

#[test]
fn crashes_lose_nothing_that_was_answered_and_leak_no_space() {
    let only = std::env::var("BERTH_TEST_SEED").ok().map(|seed| seed.parse().unwrap());
    let mut discarded = 0;
    let mut fragmented = 0;
    for seed in only.map_or(0..1000, |seed: u64| seed..seed + 1) {
        let outcome = std::panic::catch_unwind(|| {
            let mut run = Run::new(seed);
            (0..3).for_each(|_| run.live_until_crash());
            run.check_nothing_leaked();
            (run.discarded, run.fragmented)
        });
        let reached = outcome.unwrap_or_else(|_| panic!("replay with BERTH_TEST_SEED={seed}"));
        (discarded, fragmented) = (discarded + reached.0, fragmented + reached.1);
    }
    println!("{discarded} cells were discarded and {fragmented} puts fragmented");
    assert!(only.is_some() || (discarded > 100 && fragmented > 100), "the runs were too gentle");
}

#[test]
fn a_first_format_that_is_cut_short_can_be_opened_or_repeated() {
    for seed in 0..300 {
        let device = SimulatedDevice::new(4 << 20, seed);
        device.stop_after(seed % 7);
        assert!(Engine::format_on(device.clone(), IDENTITY, &Options::default()).is_err());
        device.power_cycle();
        let engine = match open(&device) {
            Err(Error::NotFormatted { .. }) => {
                Engine::format_on(device, IDENTITY, &Options::default())
            }
            opened => opened,
        };
        assert_eq!(engine.unwrap().identity(), IDENTITY, "seed {seed}");
    }
}

#[test]
fn an_overwrite_that_is_cut_short_never_mixes_the_two_stores() {
    let second = Identity { disk: 8, ..IDENTITY };
    let overwrite = Options { overwrite: true, ..Options::default() };
    for seed in 0..200 {
        let device = SimulatedDevice::new(4 << 20, seed);
        let first = Engine::format_on(device.clone(), IDENTITY, &overwrite).unwrap();
        put_all(&first, (0..100).map(|id| (id, 1)));
        drop(first);
        device.stop_after(seed % 10);
        drop(Engine::format_on(device.clone(), second, &overwrite));
        device.power_cycle();
        if let Ok(engine) = open(&device) {
            let expected = if engine.identity() == second { 0 } else { 100 };
            assert_eq!(engine.stats().pieces, expected, "seed {seed}");
        }
    }
}

#[test]
fn onodes_of_an_earlier_format_never_come_back_as_the_array_grows() {
    let (device, engine) = simulated(16);
    put_all(&engine, (0..3000).map(|id| (id, 1)));
    drop(engine);
    let span = Span { offset: ARRAY_OFFSET + 2 * 4096, len: 40 * 4096 };
    let stale = device.read(&[span]).remove(0).unwrap();
    let overwrite = Options { overwrite: true, ..Options::default() };
    let engine = Engine::format_on(device.clone(), IDENTITY, &overwrite).unwrap();
    // Formatting cleared all of so small a array; on a large disk it clears only the start.
    for (offset, page) in (span.offset..).step_by(4096).zip(stale.chunks(4096)) {
        device.corrupt(offset, |bytes| bytes.copy_from_slice(page));
    }
    put_all(&engine, (5000..6000).map(|id| (id, 1)));
    drop(engine);
    let engine = open(&device).unwrap();
    assert_eq!((engine.stats().pieces, engine.discarded_cells()), (1000, 0));
}

#[test]
fn a_failed_flush_fails_the_engine_for_good_and_is_not_retried() {
    let (device, engine) = simulated(16);
    put_all(&engine, [(1, 100)]);
    device.stop_after(1);
    assert!(matches!(engine.put(PieceId(2), data(2, 100)).wait(), Err(Error::Failed { .. })));
    device.resume();
    let traffic = device.traffic();
    assert!(matches!(engine.put(PieceId(2), data(2, 100)).wait(), Err(Error::Failed { .. })));
    assert!(matches!(engine.read(PieceId(1), 0..1).wait(), Err(Error::Failed { .. })));
    assert!(engine.stats().failed);
    engine.close();
    assert_eq!(device.traffic(), traffic);
}
