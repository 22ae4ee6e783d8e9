//! Reads one extent, or scans one row group, on whichever of its replicas gives the right bytes.

use std::ops::Range;

use berth_auth::capability::{Claims, Pace, Replica};
use berth_auth::code::hash;
use berth_buffer::Checked;
use berth_protocol::osd::ReadShard;
use berth_protocol::osd::{PieceAt, Read, Scan, Scanned};
use berth_protocol::read::Readable;
use berth_types::function::CodeHash;
use berth_types::id::DiskId;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout};

use crate::hedging::longest_delay;
use crate::shards::CodedPiece;
use crate::{OsdPool, osd};

/// The bytes of an extent.
///
/// It fails with `Corrupt` only if every replica is bad, or too many shards are. `Expired` and
/// `Unavailable` are worth another try with a new capability.
pub async fn fetch(pool: &OsdPool, extent: &Readable) -> Result<Bytes> {
    let claims = extent.capability.claims()?;
    if let Some(coded) = CodedPiece::of(&claims).filter(|_| claims.reads_as_stored()) {
        let ask = |holder, range| ask_for_shard(pool, extent, &claims, holder, range);
        return Box::pin(coded.read(pool, range_of(extent, &claims), ask)).await;
    }
    let len = range_of(extent, &claims).len() as u32;
    from_any(pool, &claims, Work::Read(len), |replica| ask(pool, extent, &claims, replica)).await
}

/// The bytes of its piece that a read of `extent` gives.
fn range_of(extent: &Readable, claims: &Claims) -> Range<u32> {
    match extent.raw {
        true => 0..claims.piece_bytes,
        false => extent.piece_offset..extent.piece_offset.saturating_add(extent.len),
    }
}

/// A node's answer to `plan` for some records of a row group. It fails as [`fetch`] does.
pub async fn scan(
    pool: &OsdPool,
    group: &Readable,
    rows: Range<u32>,
    plan: &[u8],
) -> Result<(Scanned, Bytes)> {
    let claims = &group.capability.claims()?;
    let rows = &rows;
    let ask = |from| async move {
        let at = copy_on(from, group, claims);
        let request = Scan { at, rows: rows.clone(), plan: plan.to_vec().into() };
        match osd::call(pool, &from.address, claims.lane(), request, Bytes::new()).await {
            // Every replica would refuse this query, so the refusal counts as an answer.
            Err(error) if error.kind() == ErrorKind::Invalid => Ok(Err(error)),
            Err(error) => Err(error),
            Ok((scanned, payload)) => {
                let checked =
                    Checked::verify(payload, scanned.crc).map_err(|_| wrong(from.disk))?;
                Ok(Ok((scanned, checked.into_bytes())))
            }
        }
    };
    from_any(pool, claims, Work::Scan(group.len), ask).await?
}

/// What a replica is asked to do, and with how many bytes.
#[derive(Clone, Copy)]
enum Work {
    Read(u32),
    /// Its time depends on its query, so that of others is no guide to it.
    Scan(u32),
}

/// Tries each replica in turn, and asks the next as well when one takes unusually long.
async fn from_any<'a, T, F: Future<Output = Result<T>>>(
    pool: &OsdPool,
    claims: &'a Claims,
    work: Work,
    ask: impl Fn(&'a Replica) -> F,
) -> Result<T> {
    let mut replicas: Vec<_> = claims.replicas.iter().collect();
    replicas.sort_by_cached_key(|replica| pool.is_suspect(&replica.address, claims.lane()));
    let (Work::Read(len) | Work::Scan(len)) = work;
    let history = pool.hedging.history(claims.payer(), len);
    let usual = match work {
        Work::Read(_) => history.delay(len),
        Work::Scan(_) => longest_delay(len),
    };
    let start = |replica: &'a Replica, is_hedge: bool| {
        let began = Instant::now();
        ask(replica).map(move |outcome| (outcome, began.elapsed(), is_hedge))
    };
    let mut replicas = replicas.into_iter();
    let mut asked = FuturesUnordered::new();
    asked.extend(replicas.next().map(|replica| start(replica, false)));
    let mut failures: Vec<Error> = Vec::new();
    let mut delay = usual;
    loop {
        // A slow replica is not given up on: one more is asked beside it, and the first good answer
        // wins. A dead or stuck one fails its request without a timeout here.
        let hedges = replicas.len() > 0 && claims.pace != Pace::Limited;
        match if hedges { timeout(delay, asked.next()).await } else { Ok(asked.next().await) } {
            Ok(Some((Ok(answer), took, is_hedge))) => {
                match work {
                    Work::Read(_) => history.note_read(took),
                    Work::Scan(_) => history.note_scan(),
                }
                if is_hedge && took < usual / 2 {
                    history.return_token();
                }
                return Ok(answer);
            }
            Ok(Some((Err(error), ..))) => {
                failures.push(error);
                asked.extend(replicas.next().map(|replica| start(replica, false)));
            }
            Ok(None) => break,
            Err(_) if history.take_token() => {
                asked.extend(replicas.next().map(|replica| start(replica, true)));
                // Two slow replicas are more likely a busy cluster, so a third is asked only late.
                delay = longest_delay(len);
            }
            Err(_) => delay = (delay * 2).min(longest_delay(len)),
        }
    }
    if let Some(failed) = failures.iter().find(|error| error.kind() == ErrorKind::FunctionFailed) {
        return Err(failed.clone());
    }
    let all = |kinds: &[ErrorKind]| failures.iter().all(|error| kinds.contains(&error.kind()));
    let kind = if all(&[ErrorKind::Corrupt, ErrorKind::NotFound]) {
        ErrorKind::Corrupt
    } else if failures.iter().any(|error| error.kind() == ErrorKind::Expired) {
        ErrorKind::Expired
    } else {
        ErrorKind::Unavailable
    };
    let causes: Vec<_> = failures.iter().map(Error::to_string).collect();
    Err(kind.because(format!("no replica gave the bytes: {}", causes.join("; "))))
}

async fn ask(pool: &OsdPool, extent: &Readable, claims: &Claims, from: &Replica) -> Result<Bytes> {
    let at = copy_on(from, extent, claims);
    let range = range_of(extent, claims);
    let len = range.len() as u32;
    let request = Read { at, range };
    let (disks_crc, payload) =
        osd::call(pool, &from.address, claims.lane(), request, Bytes::new()).await?;
    // A whole piece is held to its writer's checksum, and a part to the disk's.
    let crc = if len == claims.piece_bytes { extent.piece_crc } else { disks_crc };
    let checked = Checked::verify(payload, crc).ok();
    let whole = checked.map(Checked::into_bytes).filter(|bytes| bytes.len() == len as usize);
    whole.ok_or_else(|| wrong(from.disk))
}

async fn ask_for_shard(
    pool: &OsdPool,
    extent: &Readable,
    claims: &Claims,
    from: &Replica,
    range: Range<u32>,
) -> Result<Checked> {
    let request = ReadShard { at: copy_on(from, extent, claims), range };
    let (crc, payload) =
        osd::call(pool, &from.address, claims.lane(), request, Bytes::new()).await?;
    Checked::verify(payload, crc).map_err(|_| wrong(from.disk))
}

fn copy_on(replica: &Replica, extent: &Readable, claims: &Claims) -> PieceAt {
    PieceAt { capability: extent.capability.clone(), piece: claims.first_piece, disk: replica.disk }
}

/// The error for bytes from `disk` that fail their checksum.
pub fn wrong(disk: DiskId) -> Error {
    ErrorKind::Corrupt.because(format!("disk {disk} sent wrong bytes"))
}

/// The code of a function from its extents, if it has this hash.
pub async fn fetch_code(pool: &OsdPool, extents: &[Readable], wanted: CodeHash) -> Result<Bytes> {
    let code = fetch_all(pool, extents).await?;
    if hash(&code) == wanted {
        Ok(code)
    } else {
        Err(ErrorKind::FunctionFailed.because("a function's code differs from its hash"))
    }
}

/// The bytes of `extents`, end to end.
pub async fn fetch_all(pool: &OsdPool, extents: &[Readable]) -> Result<Bytes> {
    let mut all = Vec::new();
    for extent in extents {
        all.extend_from_slice(&fetch(pool, extent).await?);
    }
    Ok(all.into())
}
