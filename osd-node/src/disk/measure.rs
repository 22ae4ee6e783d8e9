//! Finds a disk's speed, and that of the node's own threads, in under a second.

use std::cell::Cell;
use std::time::{Duration, Instant};

use berth_buffer::{AlignedBuf, Checked};
use berth_engine::PieceId;
use berth_protocol::heartbeat::Measure;
use berth_protocol::osd::Probe;
use berth_rpc::osd;
use berth_slots::Speed;
use berth_transport::Pool;
use berth_types::Result;
use berth_types::id::LockerId;
use berth_types::tenant::{Lane, TenantId};
use futures_util::future::try_join_all;

use super::Disk;
use super::ledger::Ledger;

/// No lease has the ids below this.
const SCRATCH_PIECES: u64 = 4096;
const LARGE_BYTES: usize = 4 << 20;
const SMALL_BYTES: usize = 4 << 10;
const LARGE_PIECES: u64 = 96;
/// Enough requests in flight to keep a device busy, and no more than the scheduler allows a locker.
const LARGE_DEPTH: u64 = 2;
const SMALL_DEPTH: u64 = 16;
/// A node also commits, forwards and drives its disks with the processors that move its bytes.
const HOST_PART: f64 = 0.8;

/// Makes bytes that no device can compress or tell from real ones.
fn payload(len: usize) -> Checked {
    let mut bytes = AlignedBuf::new(len);
    let mut state = u64::from_ne_bytes(berth_auth::secret::random()) | 1;
    for word in bytes.chunks_exact_mut(8) {
        state = state.wrapping_mul(0x2545_f491_4f6c_dd1d).rotate_left(29);
        word.copy_from_slice(&state.to_ne_bytes());
    }
    Checked::new(bytes.freeze())
}

/// Runs `request` with the numbers from 0, `depth` at a time, for `ms` or `most` requests. Gives
/// requests a second, and how many ran. Caches and throttles allow a burst, so the first third is
/// not counted.
async fn rate<F>(ms: u64, depth: u64, most: u64, request: impl Fn(u64) -> F) -> Result<(f64, u64)>
where
    F: Future<Output = Result<()>>,
{
    let began = Instant::now();
    let next = Cell::new(0);
    let worker = || async {
        let mut ends = Vec::new();
        while next.get() < most && (ends.len() < 3 || began.elapsed() < Duration::from_millis(ms)) {
            request(next.replace(next.get() + 1)).await?;
            ends.push(began.elapsed().as_secs_f64());
        }
        Ok(ends)
    };
    let workers: Result<Vec<Vec<f64>>> = try_join_all((0..depth).map(|_| worker())).await;
    let of_worker = |ends: &Vec<f64>| match (ends.len() / 3, ends.last()) {
        (_, None) => 0.0,
        (0, Some(last)) => ends.len() as f64 / last,
        (skipped, Some(last)) => (ends.len() - skipped) as f64 / (last - ends[skipped - 1]),
    };
    Ok((workers?.iter().map(of_worker).sum(), next.get()))
}

/// Removes the pieces that a measurement wrote, even one that a crash cut short.
pub fn clear(disk: &Disk) -> berth_engine::Pending<u64> {
    disk.engine.delete((0..SCRATCH_PIECES).map(PieceId).collect())
}

/// Writes and then reads pieces of one size, with ids from `first`. Gives the reads and then the
/// writes in a second.
async fn exercise(disk: &Disk, first: u64, most: u64, len: usize, ms: u64) -> Result<(f64, f64)> {
    let bytes = payload(len);
    let depth = if len == SMALL_BYTES { SMALL_DEPTH } else { LARGE_DEPTH };
    let most = most.min(disk.engine.stats().free_bytes / 4 / len as u64).max(1);
    let explain = |error| disk.explain(&error);
    let put = async |n| {
        disk.engine.put(PieceId(first + n), bytes.clone()).await.map(drop).map_err(explain)
    };
    let (writes, written) = rate(ms, depth, most, put).await?;
    // A large prime scatters the reads over what was written.
    let piece = |n: u64| PieceId(first + n * 7919 % written);
    let read = async |n| disk.engine.read(piece(n), 0..len as u32).await.map(drop).map_err(explain);
    Ok((rate(ms / 2, depth, u64::MAX, read).await?.0, writes))
}

async fn device(disk: &Disk) -> Result<Speed> {
    let large = (disk.engine.stats().free_bytes as usize / 32).clamp(SMALL_BYTES * 16, LARGE_BYTES);
    let large = large / SMALL_BYTES * SMALL_BYTES;
    let (read, write) = exercise(disk, 0, LARGE_PIECES, large, 300).await?;
    let (reads, writes) =
        exercise(disk, LARGE_PIECES, SCRATCH_PIECES - LARGE_PIECES, SMALL_BYTES, 100).await?;
    // A large request paid the cost of a small one too, though never more than half of its time.
    let bytes = |rate: f64, small: f64| large as f64 / (1.0 / rate - (1.0 / small).min(0.5 / rate));
    Ok(Speed { read_bytes: bytes(read, reads), write_bytes: bytes(write, writes), reads, writes })
}

/// Measures the node's threads. Each byte that a disk serves crosses one connection, so the node
/// sends to itself as it would to others.
async fn host(peers: &Pool, own_address: &str, runtime: &tokio::runtime::Handle) -> Result<Speed> {
    let lanes = 2 * runtime.metrics().num_workers() as u64;
    let probe = async |len, depth, ms| {
        let bytes = payload(len);
        let send = async |n: u64| {
            // Each is a tenant of its own, so that none shares a connection.
            let lane = Lane { tenant: TenantId::of_locker(LockerId(n % lanes)), number: u64::MAX };
            let probe = Probe { crc: bytes.crc() };
            osd::call(peers, own_address, lane, probe, bytes.bytes().clone()).await.map(drop)
        };
        rate(ms, depth, u64::MAX, send).await.map(|(rate, _)| rate * HOST_PART)
    };
    let bytes = probe(LARGE_BYTES / 4, lanes, 120).await? * (LARGE_BYTES / 4) as f64;
    let requests = probe(SMALL_BYTES, lanes * SMALL_DEPTH / 2, 40).await?;
    Ok(Speed { read_bytes: bytes, write_bytes: bytes, reads: requests, writes: requests })
}

/// Blocks until it has measured, with I/O on `runtime`. It goes round the scheduler, as it needs
/// the whole device.
pub fn measure(
    peers: &Pool,
    own_address: &str,
    disk: &Disk,
    runtime: &tokio::runtime::Handle,
) -> Result<Measure> {
    let measure = runtime.block_on(async {
        // This comes first, so that a node with a wrong address does not wear its disk at each try.
        let host = host(peers, own_address, runtime).await.map_err(|error| {
            error.kind().because(format!(
                "this node cannot reach its own advertised address {own_address} ({error}): \
                 correct --advertise, or open the way to it"
            ))
        })?;
        let device = device(disk).await;
        let cleared = clear(disk).await.map_err(|error| disk.explain(&error));
        let device = cleared.and(device).map_err(|error| {
            error.kind().because(format!("{error}: mend that, or set --disk-speed"))
        })?;
        Ok(Measure { device: device.into(), host: host.into() })
    });
    // What the disk has shown under load was a correction to the last measure, not to this one.
    disk.queue.ledger(Ledger::forget_correction);
    measure
}
