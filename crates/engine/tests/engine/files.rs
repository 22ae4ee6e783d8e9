//! Real files and block devices, through both backends.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use berth_engine::{Contents, Engine, Error, IoBackend, Options, PieceId, probe};
use tempfile::TempDir;

use crate::fixture::*;

fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let path = directory.path().join("disk");
    (directory, path)
}

fn sized(io: IoBackend) -> Options {
    Options { size_bytes: Some(64 << 20), io, ..Options::default() }
}

fn skip(reason: &str) {
    assert!(std::env::var_os("BERTH_TEST_REQUIRE_ALL").is_none(), "{reason}");
    // The test harness would swallow `eprintln!`.
    writeln!(std::io::stderr(), "SKIPPED: {reason}").unwrap();
}

/// Formats, fills from several threads, reopens and reads back.
fn exercise(path: &Path, options: &Options) {
    let engine = match Engine::format(path, IDENTITY, options) {
        Err(Error::Invalid { reason }) if reason.contains("io_uring") => return skip(&reason),
        formatted => formatted.unwrap(),
    };
    assert!(engine.backend() != IoBackend::Auto);
    assert!(options.io == IoBackend::Auto || engine.backend() == options.io);
    let mut pieces = vec![(0, 16 * MIB), (1, MIB + 1), (2, 70_000)];
    pieces.extend((3..600).map(|id| (id, id as u32 * 13)));
    put_all(&engine, pieces.iter().copied());
    pieces.retain(|&(id, _)| id % 3 != 2);
    assert_eq!(delete_all(&engine, (2..600).step_by(3)), 200);
    std::thread::scope(|scope| {
        for thread in 1..=4 {
            let engine = &engine;
            scope.spawn(move || race_reads_with_reuse(engine, PieceId(1000 * thread)));
        }
    });
    let unanswered = engine.put(PieceId(700), data(700, 9));
    engine.close();
    engine.close();
    assert!(unanswered.wait().is_ok());
    assert!(matches!(engine.read(PieceId(0), 0..1).wait(), Err(Error::Closed)));

    assert_eq!(probe(path).unwrap(), Contents::Berth(IDENTITY));
    let engine = Engine::open(path, options).unwrap();
    assert_eq!((engine.identity(), engine.stats().pieces), (IDENTITY, 401));
    let reads: Vec<_> = pieces.iter().map(|&(id, len)| engine.read(PieceId(id), 0..len)).collect();
    for (read, (id, len)) in reads.into_iter().zip(pieces) {
        assert!(read.wait().unwrap() == data(id, len));
    }
    let range = engine.read(PieceId(0), 5_000_001..5_100_000).wait().unwrap();
    let whole = data(0, 16 * MIB).into_bytes();
    assert_eq!(range.bytes(), &whole[5_000_001..5_100_000]);
    let ranges: Vec<_> = (1..6).map(|at| at * MIB..at * MIB + (4096 << at)).collect();
    let read = engine.read_pages(PieceId(0), ranges.clone()).wait().unwrap();
    let parts = ranges.iter().map(|range| &whole[range.start as usize..range.end as usize]);
    assert!(read.parts.iter().eq(parts));
}

fn race_reads_with_reuse(engine: &Engine, piece: PieceId) {
    for round in 0..15 {
        let bytes = data(piece.0 + round, 100_000);
        let put = engine.put(piece, bytes.clone());
        let behind_put = engine.read(piece, 0..100_000);
        put.wait().unwrap();
        let ahead_of_delete = engine.read(piece, 0..100_000);
        let delete = engine.delete(vec![piece]);
        assert!(matches!(engine.read(piece, 0..1).wait(), Err(Error::NotFound { .. })));
        assert!(behind_put.wait().unwrap() == bytes && ahead_of_delete.wait().unwrap() == bytes);
        assert_eq!(delete.wait().unwrap(), 1);
    }
}

#[test]
fn a_file_keeps_its_pieces_through_io_uring() {
    let (_directory, path) = scratch();
    exercise(&path, &sized(IoBackend::IoUring));
}

#[test]
fn a_file_keeps_its_pieces_through_threads() {
    let (_directory, path) = scratch();
    exercise(&path, &sized(IoBackend::Threads));
}

struct LoopDevice(PathBuf);

impl LoopDevice {
    fn attach(file: &Path) -> Option<Self> {
        let output = Command::new("losetup").args(["--find", "--show"]).arg(file).output().ok()?;
        output.status.success().then(|| Self(String::from_utf8_lossy(&output.stdout).trim().into()))
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.0).status();
    }
}

#[test]
fn a_block_device_is_guarded_locked_and_used_whole() {
    let (_directory, backing) = scratch();
    File::create(&backing).unwrap().write_all_at(b"EFI PART", (64 << 20) - 8).unwrap();
    let Some(LoopDevice(path)) = &LoopDevice::attach(&backing) else {
        return skip("no loop device: the test needs root and losetup");
    };
    let refused = Engine::format(path, IDENTITY, &Options::default());
    assert!(matches!(refused, Err(Error::Foreign { .. })));
    let too_large = Options { size_bytes: Some(65 << 20), overwrite: true, ..Options::default() };
    assert!(matches!(Engine::format(path, IDENTITY, &too_large), Err(Error::Invalid { .. })));
    for io in [IoBackend::IoUring, IoBackend::Threads] {
        exercise(path, &Options { io, overwrite: true, ..Options::default() });
    }
    let engine = Engine::open(path, &Options::default()).unwrap();
    assert_eq!(engine.stats().capacity_bytes, 62 << 20);
    assert!(matches!(Engine::open(path, &Options::default()), Err(Error::Locked { .. })));
}

#[test]
fn a_file_with_other_data_anywhere_is_left_alone_unless_overwritten() {
    let options = sized(IoBackend::Auto);
    for (offset, size) in [(0, 5), (100, 8 << 20), (64 << 10, 8 << 20), (4_000_000, 8 << 20)] {
        let (_directory, path) = scratch();
        let file = File::create(&path).unwrap();
        file.set_len(size).unwrap();
        file.write_all_at(b"notes", offset).unwrap();
        let before = fs::read(&path).unwrap();

        assert_eq!(probe(&path).unwrap(), Contents::Foreign);
        assert!(matches!(Engine::format(&path, IDENTITY, &options), Err(Error::Foreign { .. })));
        assert!(matches!(Engine::open(&path, &options), Err(Error::Foreign { .. })));
        assert!(fs::read(&path).unwrap() == before);
        let overwrite = Options { overwrite: true, ..options.clone() };
        assert!(Engine::format(&path, IDENTITY, &overwrite).is_ok());
    }
}

#[test]
fn a_path_goes_from_missing_to_blank_to_a_store_that_is_not_formatted_twice() {
    let (directory, path) = scratch();
    let options = Options::default();
    assert!(matches!(probe(directory.path()), Err(Error::Invalid { .. })));
    assert_eq!(probe(&path).unwrap(), Contents::Missing);
    assert!(matches!(Engine::open(&path, &options), Err(Error::NotFormatted { .. })));
    for size in [0, 8 << 20] {
        File::create(&path).unwrap().set_len(size).unwrap();
        assert_eq!(probe(&path).unwrap(), Contents::Blank);
        assert!(matches!(Engine::open(&path, &options), Err(Error::NotFormatted { .. })));
    }
    assert_eq!(Engine::format(&path, IDENTITY, &options).unwrap().stats().capacity_bytes, 7 << 20);
    let again = Engine::format(&path, IDENTITY, &options);
    assert!(matches!(again, Err(Error::AlreadyFormatted { .. })));
    File::options().write(true).open(&path).unwrap().set_len(6 << 20).unwrap();
    assert!(matches!(Engine::open(&path, &options), Err(Error::Damaged { .. })));
}

#[test]
fn a_disk_in_use_can_be_probed_but_not_opened_or_overwritten() {
    let (_directory, path) = scratch();
    let options = Options { overwrite: true, ..sized(IoBackend::Auto) };
    let engine = Engine::format(&path, IDENTITY, &options).unwrap();
    assert_eq!(probe(&path).unwrap(), Contents::Berth(IDENTITY));
    assert!(matches!(Engine::open(&path, &options), Err(Error::Locked { .. })));
    assert!(matches!(Engine::format(&path, IDENTITY, &options), Err(Error::Locked { .. })));
    engine.close();
    assert!(Engine::open(&path, &options).is_ok());
}

#[test]
fn bad_options_are_refused_before_a_file_is_made() {
    let (_directory, path) = scratch();
    let good = || sized(IoBackend::Auto);
    let blocks = [vec![], vec![512], vec![12288], vec![8192, 4096], vec![4096, 8192, 16384, 32768]];
    let bad = (blocks.map(|block_sizes| Options { block_sizes, ..good() }).into_iter())
        .chain([None, Some(0), Some(u64::MAX)].map(|size_bytes| Options { size_bytes, ..good() }))
        .chain([0, 3 << 19, 1 << 40].map(|region_bytes| Options { region_bytes, ..good() }));
    for options in bad {
        let refused = Engine::format(&path, IDENTITY, &options);
        assert!(matches!(refused, Err(Error::Invalid { .. })) && !path.exists(), "{options:?}");
    }
}
