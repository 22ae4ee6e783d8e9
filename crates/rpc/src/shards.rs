//! Reads a range of a coded piece from its shards, and rebuilds what their disks do not give.
//!
//! While the data shards that the range lies in answer, nothing else is read and nothing is decoded.
//! Otherwise the same bytes are read of K shards, and of no more.

use std::collections::BTreeSet;
use std::collections::VecDeque;
use std::ops::Range;

use berth_auth::capability::{Claims, Pace, Replica, ShardClaims};
use berth_auth::receipt::Fingerprint;
use berth_buffer::Checked;
use berth_erasure::{Band, Coder, bands, join};
use berth_types::erasure::shard_bytes;
use berth_types::error::require;
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use crate::OsdPool;
use crate::fetch::wrong;
use crate::hedging::longest_delay;

/// A coded piece, as a capability to read it describes it.
#[derive(Clone, Copy)]
pub struct CodedPiece<'a> {
    claims: &'a Claims,
    shards: &'a ShardClaims,
    stored: Fingerprint,
}

/// The disk of one shard.
#[derive(Clone, Copy)]
struct Holder<'a> {
    replica: &'a Replica,
    position: usize,
}

impl<'a> CodedPiece<'a> {
    /// The piece that `claims` allow to be read, if it is coded.
    pub fn of(claims: &'a Claims) -> Option<Self> {
        let shards = claims.shards.as_deref()?;
        Some(Self { claims, shards, stored: shards.stored? })
    }

    /// The length of each shard.
    pub fn shard_len(self) -> u32 {
        shard_bytes(self.shards.scheme.data(), self.stored.len)
    }

    /// The most bytes that a read of `len` takes from the shards.
    pub fn gathered_bytes(self, len: u32) -> u32 {
        len.min(self.shard_len()) * u32::from(self.shards.scheme.data())
    }

    /// Reads `range` of the stored bytes. `read` reads a range of one disk's shard.
    ///
    /// It fails with `Corrupt` only if more than M shards are missing or bad.
    pub async fn read<F: Future<Output = Result<Checked>>>(
        self,
        pool: &OsdPool,
        range: Range<u32>,
        read: impl Fn(&'a Replica, Range<u32>) -> F,
    ) -> Result<Bytes> {
        let Fingerprint { id, len, crc } = self.stored;
        require(!range.is_empty() && range.end <= len, || {
            format!("piece {id} has no bytes {range:?}")
        })?;
        let bands = bands(self.shards.scheme, len, range.clone());
        let gathered = try_join_all(bands.iter().map(|band| self.read_band(pool, band, &read)));

        let mut parts = Vec::new();
        for (band, gathered) in bands.iter().zip(gathered.await?) {
            for (position, bytes) in band.positions.clone().zip(gathered) {
                let offset = position as u32 * self.shard_len() + band.window.start;
                let wanted = range.end.saturating_sub(offset) as usize;
                parts.push((offset, bytes.slice(..wanted.min(bytes.len()))));
            }
        }
        parts.sort_by_key(|(offset, _)| *offset);
        let bytes = join(parts.into_iter().map(|(_, bytes)| bytes).collect());
        if range != (0..len) {
            return Ok(bytes);
        }
        Checked::verify(bytes, crc).map(Checked::into_bytes).map_err(|_| {
            ErrorKind::Corrupt.because(format!("the shards of piece {id} are not what was written"))
        })
    }

    /// The holders in the order in which to ask them, and whether all the band's own are healthy.
    fn holders_for(self, pool: &OsdPool, band: &Band) -> (VecDeque<Holder<'a>>, bool) {
        let named = self.claims.replicas.iter().zip(&self.shards.positions).enumerate();
        let mut ranked = Vec::new();
        for (index, (replica, position)) in named {
            let position = usize::from(*position);
            let is_troubled = index >= self.shards.healthy.into()
                || pool.is_suspect(&replica.address, self.claims.lane());
            let is_spare = !band.positions.contains(&position);
            ranked.push(((is_troubled, is_spare), Holder { replica, position }));
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        let direct = ranked.iter().filter(|(rank, _)| *rank == (false, false)).count();
        (ranked.into_iter().map(|(_, holder)| holder).collect(), direct == band.positions.len())
    }

    /// The band's bytes of each of its shards.
    async fn read_band<F: Future<Output = Result<Checked>>>(
        self,
        pool: &OsdPool,
        band: &Band,
        read: &impl Fn(&'a Replica, Range<u32>) -> F,
    ) -> Result<Vec<Bytes>> {
        let scheme = self.shards.scheme;
        let enough = usize::from(scheme.data());
        let len = band.window.len() as u32;
        let history = pool.hedging.history(self.claims.payer(), len);
        let usual = history.delay(len);
        let start = |holder: Holder<'a>, round: usize| async move {
            let began = Instant::now();
            let answer = read(holder.replica, band.window.clone()).await;
            let outcome = answer.and_then(|bytes| self.check(holder, band, bytes));
            (holder.position, outcome, began.elapsed(), round)
        };

        let (mut holders, is_healthy) = self.holders_for(pool, band);
        let mut needed = if is_healthy { band.positions.len() } else { enough };
        let mut known = vec![None; scheme.shards().into()];
        let mut answered = 0;
        let mut failures = Vec::new();
        let mut asked = FuturesUnordered::new();
        // A hedge starts a new round. Requests of earlier rounds go on, and are not counted on.
        let mut round = 0;
        let mut awaited = 0;
        let mut delay = usual;
        loop {
            while answered + awaited < needed
                && let Some(holder) = holders.pop_front()
            {
                asked.push(start(holder, round));
                awaited += 1;
            }
            let hedges = !holders.is_empty() && self.claims.pace != Pace::Limited;
            let next =
                if hedges { timeout(delay, asked.next()).await } else { Ok(asked.next().await) };
            let (position, outcome, took, its_round) = match next {
                Ok(Some(answer)) => answer,
                Ok(None) => return Err(self.too_few(answered, &failures)),
                Err(_) if history.take_token() => {
                    round += 1;
                    awaited = 0;
                    needed = enough;
                    delay = longest_delay(len);
                    continue;
                }
                Err(_) => {
                    delay = (delay * 2).min(longest_delay(len));
                    continue;
                }
            };
            awaited -= usize::from(its_round == round);
            match outcome {
                Ok(bytes) => {
                    known[position] = Some(bytes);
                    answered += 1;
                }
                Err(error) => {
                    failures.push(error);
                    needed = enough;
                }
            }
            let has_own = known[band.positions.clone()].iter().all(Option::is_some);
            if has_own || answered >= enough {
                history.note_read(took);
                if its_round > 0 && took < usual / 2 {
                    history.return_token();
                }
                break;
            }
        }
        if let Some(own) = known[band.positions.clone()].iter().cloned().collect() {
            return Ok(own);
        }
        let wanted = Vec::from_iter(band.positions.clone());
        Coder::new(self.shards.code, scheme)?.rebuild(&known, &wanted)
    }

    /// A whole shard is held to its writer's checksum. A part has passed its disk's.
    fn check(self, holder: Holder, band: &Band, bytes: Checked) -> Result<Bytes> {
        let is_whole = band.window == (0..self.shard_len());
        let is_right = bytes.bytes().len() == band.window.len()
            && (!is_whole || self.shards.crcs.get(holder.position) == Some(&bytes.crc()));
        if is_right { Ok(bytes.into_bytes()) } else { Err(wrong(holder.replica.disk)) }
    }

    fn too_few(self, answered: usize, failures: &[Error]) -> Error {
        let scheme = self.shards.scheme;
        let is_bad =
            |error: &&Error| matches!(error.kind(), ErrorKind::Corrupt | ErrorKind::NotFound);
        let may_be_good = self.claims.replicas.len() - failures.iter().filter(is_bad).count();
        let kind = if may_be_good < scheme.data().into() {
            ErrorKind::Corrupt
        } else if failures.iter().any(|error| error.kind() == ErrorKind::Expired) {
            ErrorKind::Expired
        } else {
            ErrorKind::Unavailable
        };
        // All the disks of one node fail in the same words.
        let causes = Vec::from_iter(BTreeSet::from_iter(failures.iter().map(Error::to_string)));
        kind.because(format!(
            "too many shards are lost: {answered} could be read, and {scheme} needs {}: {}",
            scheme.data(),
            causes.join("; ")
        ))
    }
}
