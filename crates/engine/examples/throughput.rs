//! Measures one engine: `throughput PATH [threads]` formats a new 2 GiB file at `PATH`, times
//! durable writes and reads, and removes the file.

use std::collections::VecDeque;
use std::error::Error;
use std::path::PathBuf;
use std::time::Instant;

use berth_buffer::{AlignedBuf, Checked};
use berth_engine::{Engine, Identity, IoBackend, Options, Pending, PieceId};

/// Bytes a piece, requests in flight, and pieces.
const ROUNDS: [(u32, usize, u64); 3] =
    [(4 << 10, 1, 1_000), (4 << 10, 32, 30_000), (4 << 20, 4, 100)];

fn main() -> Result<(), Box<dyn Error>> {
    let mut arguments = std::env::args().skip(1);
    let path = PathBuf::from(arguments.next().ok_or("usage: throughput PATH [threads]")?);
    if path.exists() {
        return Err(format!("{} exists; give the path of a new file", path.display()).into());
    }
    let io = arguments.next().map_or(IoBackend::Auto, |_| IoBackend::Threads);
    let options = Options { size_bytes: Some(2 << 30), io, ..Options::default() };

    let start = Instant::now();
    let engine = Engine::format(&path, Identity { cluster: 1, disk: 1 }, &options)?;
    println!("formatted in {:.0?}, using {}", start.elapsed(), engine.backend());
    for (round, (len, depth, count)) in (0..).zip(ROUNDS) {
        let mut buffer = AlignedBuf::new(len as usize);
        fastrand::Rng::with_seed(round).fill(&mut buffer);
        let data = Checked::new(buffer.freeze());
        let id = |n: u64| PieceId(round << 32 | n);
        let flushes = engine.stats().flushes;
        let writes = per_second(depth, count, |n| engine.put(id(n), data.clone()))?;
        let flushes = engine.stats().flushes - flushes;
        let reads = per_second(depth, count, |n| engine.read(id(n * 7919 % count), 0..len))?;
        println!(
            "{len:>7} bytes, {depth:>2} in flight: {writes:>6.0} writes/s ({:.1} a flush), \
             {reads:>6.0} reads/s",
            count as f64 / flushes as f64
        );
    }
    engine.close();

    let start = Instant::now();
    let pieces = Engine::open(&path, &options)?.stats().pieces;
    println!("opened {pieces} pieces in {:.0?}", start.elapsed());
    Ok(std::fs::remove_file(path)?)
}

fn per_second<T>(
    depth: usize,
    count: u64,
    request: impl Fn(u64) -> Pending<T>,
) -> berth_engine::Result<f64> {
    let start = Instant::now();
    let mut in_flight = VecDeque::<Pending<T>>::new();
    for n in 0..count {
        if in_flight.len() == depth {
            in_flight.pop_front().map(Pending::wait).transpose()?;
        }
        in_flight.push_back(request(n));
    }
    in_flight.into_iter().try_for_each(|pending| pending.wait().map(drop))?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}
