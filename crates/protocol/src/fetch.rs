//! Reads one extent from whichever of its replicas gives the right bytes.

use std::time::Duration;

use berth_buffer::Checked;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout;

use crate::capability::{Claims, Pace, Replica};
use crate::codec::{decode, encode};
use crate::function::{self, CodeHash};
use crate::object::Readable;
use crate::osd::{PieceAt, Request};
use crate::transport::Pool;
use crate::{Error, ErrorKind, Result};

/// Tries each replica in turn, and asks the next as well when one is slow.
///
/// It fails with `Corrupt` only if every replica is bad. `Expired` and `Unavailable` are worth
/// another try with a new capability.
pub async fn fetch(pool: &Pool, extent: &Readable) -> Result<Bytes> {
    let claims = extent.capability.claims()?;
    let mut replicas: Vec<_> = claims.replicas.iter().collect();
    replicas.sort_by_cached_key(|replica| pool.is_suspect(&replica.address, claims.lane()));
    let slow = Duration::from_millis(1000 + u64::from(extent.len >> 12));
    let mut replicas = replicas.into_iter();
    let mut asked = FuturesUnordered::new();
    let mut failures: Vec<Error> = Vec::new();
    loop {
        asked.extend(replicas.next().map(|replica| ask(pool, extent, &claims, replica)));
        // A busy disk is waited for. A dead or stuck one fails the request by itself.
        let hedges = replicas.len() > 0 && asked.len() == 1 && claims.pace != Pace::Limited;
        match if hedges { timeout(slow, asked.next()).await } else { Ok(asked.next().await) } {
            Ok(Some(Ok(bytes))) => return Ok(bytes),
            Ok(Some(Err(error))) => failures.push(error),
            Ok(None) => break,
            Err(_) => {}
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

async fn ask(pool: &Pool, extent: &Readable, claims: &Claims, from: &Replica) -> Result<Bytes> {
    let capability = extent.capability.clone();
    let at = PieceAt { capability, piece: claims.first_piece, disk: from.disk };
    let (start, len) =
        if extent.raw { (0, claims.piece_bytes) } else { (extent.piece_offset, extent.len) };
    let range = start..start.saturating_add(len);
    let header = encode(&Request::Read { at, range }).into();
    let (answer, payload) = pool.call(&from.address, claims.lane(), header, Bytes::new()).await?;
    // A whole piece is held to its writer's checksum, and a part to the disk's.
    let crc = if len == claims.piece_bytes { extent.piece_crc } else { decode(&answer)? };
    let checked = Checked::verify(payload, crc).ok();
    let whole = checked.map(Checked::into_bytes).filter(|bytes| bytes.len() == len as usize);
    whole.ok_or_else(|| ErrorKind::Corrupt.because(format!("disk {} sent wrong bytes", from.disk)))
}

/// The code of a function from its extents, if it has this hash.
pub async fn fetch_code(pool: &Pool, extents: &[Readable], wanted: CodeHash) -> Result<Bytes> {
    let code = fetch_all(pool, extents).await?;
    match function::hash(&code) == wanted {
        true => Ok(code),
        false => Err(ErrorKind::FunctionFailed.because("a function's code differs from its hash")),
    }
}

/// The bytes of `extents`, end to end.
pub async fn fetch_all(pool: &Pool, extents: &[Readable]) -> Result<Bytes> {
    let mut all = Vec::new();
    for extent in extents {
        all.extend_from_slice(&fetch(pool, extent).await?);
    }
    Ok(all.into())
}
