//! Makes shards from a piece, and from other shards.

use berth_buffer::AlignedBuf;
use berth_types::erasure::{Code, Erasure, shard_bytes};
use berth_types::{Error, ErrorKind, Result};
use bytes::Bytes;
use rusty_erasure::Matrix;

/// The coder of one scheme.
pub struct Coder {
    scheme: Erasure,
    inner: rusty_erasure::Coder,
}

fn failed(error: impl std::fmt::Display) -> Error {
    ErrorKind::Other.because(format!("erasure coding failed: {error}"))
}

impl Coder {
    /// Prepares the tables of `code` for `scheme`.
    pub fn new(code: Code, scheme: Erasure) -> Result<Self> {
        let matrix = match code {
            Code::CauchyReedSolomon => Matrix::cauchy(scheme.data().into(), scheme.parity().into()),
        };
        Ok(Self { scheme, inner: matrix.and_then(rusty_erasure::coder).map_err(failed)? })
    }

    /// The shards of `piece` at these positions. A data shard that is full is not copied.
    pub fn shards(&self, piece: &Bytes, positions: &[usize]) -> Result<Vec<Bytes>> {
        let shard_len = shard_bytes(self.scheme.data(), piece.len() as u32) as usize;
        let mut known = vec![None; self.scheme.shards().into()];
        for (position, shard) in known.iter_mut().take(self.scheme.data().into()).enumerate() {
            let start = piece.len().min(position * shard_len);
            let end = piece.len().min(start + shard_len);
            *shard = Some(padded(piece.slice(start..end), shard_len));
        }
        self.rebuild(&known, positions)
    }

    /// The shards at the `wanted` positions, given any K that are `known` by position. It works as
    /// well on the same range of each. Nothing is computed for a shard that is known.
    pub fn rebuild(&self, known: &[Option<Bytes>], wanted: &[usize]) -> Result<Vec<Bytes>> {
        let find = |position: &usize| known.get(*position).cloned().flatten();
        let missing: Vec<usize> = wanted.iter().copied().filter(|at| find(at).is_none()).collect();
        let len = known.iter().flatten().next().map_or(0, Bytes::len);
        let mut buffers: Vec<_> = missing.iter().map(|_| AlignedBuf::new(len)).collect();
        if !missing.is_empty() {
            let inputs: Vec<_> = known.iter().map(Option::as_deref).collect();
            let mut outputs: Vec<_> = buffers.iter_mut().map(|buffer| &mut buffer[..]).collect();
            self.inner.recover(&inputs, &missing, &mut outputs).map_err(failed)?;
        }
        let mut rebuilt = buffers.into_iter().map(AlignedBuf::freeze);
        Ok(wanted.iter().filter_map(|at| find(at).or_else(|| rebuilt.next())).collect())
    }
}

fn padded(bytes: Bytes, len: usize) -> Bytes {
    if bytes.len() == len {
        return bytes;
    }
    let mut buffer = AlignedBuf::new(len);
    let (start, rest) = buffer.split_at_mut(bytes.len());
    start.copy_from_slice(&bytes);
    rest.fill(0);
    buffer.freeze()
}

/// Puts `parts` end to end. A single one is not copied.
pub fn join(mut parts: Vec<Bytes>) -> Bytes {
    if parts.len() == 1 {
        return parts.remove(0);
    }
    let mut joined = AlignedBuf::new(parts.iter().map(Bytes::len).sum());
    let mut filled = 0;
    for part in parts {
        joined[filled..filled + part.len()].copy_from_slice(&part);
        filled += part.len();
    }
    joined.freeze()
}
