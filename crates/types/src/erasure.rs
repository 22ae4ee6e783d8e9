//! Erasure coding: the scheme that a locker names, and what a disk holds of a piece under it.

use std::fmt;
use std::str::FromStr;

use minicbor::{Decode, Encode};

use crate::error::require;
use crate::id::PieceId;
use crate::limits::STRIPE_MAX_BYTES;
use crate::limits::{REPLICAS_MAX, SHARDS_MAX};
use crate::{Error, ErrorKind, Result};

/// A shard's length is a multiple of this, which is a page of a disk.
const SHARD_ALIGNMENT_BYTES: u32 = 4096;
/// The top byte of the id under which a disk holds something says which role that has.
const ROLE_SHIFT: u32 = 56;

/// A scheme of erasure coding, written `K+M`. A piece is cut into K data shards and gets M parity
/// shards, each on a disk of its own. Any K of them give the piece back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Erasure {
    #[n(0)]
    data: u8,
    #[n(1)]
    parity: u8,
}

impl Erasure {
    /// The scheme with this many shards of each kind: at least one, and at most 16 in all.
    pub fn new(data: u8, parity: u8) -> Result<Self> {
        require(data > 0 && parity > 0 && data.saturating_add(parity) <= SHARDS_MAX, || {
            format!(
                "a scheme K+M has at least one shard of each kind and at most {SHARDS_MAX} in all, \
                 which {data}+{parity} does not"
            )
        })?;
        Ok(Self { data, parity })
    }

    /// K: how many shards a piece is cut into, and how many a read needs.
    pub fn data(self) -> u8 {
        self.data
    }

    /// M: how many shards may be lost.
    pub fn parity(self) -> u8 {
        self.parity
    }

    /// K+M.
    pub fn shards(self) -> u8 {
        self.data + self.parity
    }

    /// The bytes on the disks for each byte of a large object.
    pub fn expansion(self) -> f64 {
        f64::from(self.shards()) / f64::from(self.data)
    }
}

impl fmt::Display for Erasure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}+{}", self.data, self.parity)
    }
}

impl FromStr for Erasure {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let count = |digits: &str| {
            let digits = digits.trim();
            let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            is_number.then(|| digits.parse().ok())?
        };
        match text.split_once('+').map(|(data, parity)| (count(data), count(parity))) {
            Some((Some(data), Some(parity))) => Self::new(data, parity),
            _ => {
                let shown: String = text.chars().take(40).collect();
                Err(ErrorKind::Invalid.because(format!(
                    "{shown:?} is not a scheme of up to {SHARDS_MAX} shards: write the data and the \
                     parity shards as K+M, such as 4+2"
                )))
            }
        }
    }
}

/// Reads a setting that is a scheme, or the word `none`.
pub fn parse_or_none(text: &str) -> Result<Option<Erasure>> {
    if text.trim().eq_ignore_ascii_case("none") { Ok(None) } else { text.parse().map(Some) }
}

/// The length of every shard of a piece of `len` bytes. Zeros fill up the last data shards.
pub fn shard_bytes(data_shards: u8, len: u32) -> u32 {
    len.div_ceil(data_shards.into()).next_multiple_of(SHARD_ALIGNMENT_BYTES)
}

/// The longest stripe whose parity takes no more of a node's memory than a piece may.
pub fn stripe_max_bytes(scheme: Erasure) -> u32 {
    let pages = STRIPE_MAX_BYTES / u32::from(scheme.parity) / SHARD_ALIGNMENT_BYTES;
    pages * SHARD_ALIGNMENT_BYTES * u32::from(scheme.data)
}

/// The replicas of a piece that is not coded, where others have `scheme` and there are so many
/// `nodes`. They survive the same losses, as far as there are nodes for that.
pub fn replicas_beside(scheme: Erasure, nodes: usize) -> u8 {
    let most = (scheme.parity + 1).min(REPLICAS_MAX);
    nodes.clamp(2, most.into()) as u8
}

/// How parity is computed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[cbor(index_only)]
pub enum Code {
    /// Systematic Reed-Solomon over GF(2^8) with the polynomial 0x11d. The parity shard at position
    /// `i` has the coefficient `1 / (i xor j)` for the data shard at `j`, which is a Cauchy matrix.
    #[n(0)]
    CauchyReedSolomon,
}

/// What a disk holds of a piece: all of it, or one shard.
///
/// A shard's bytes follow from the piece, from K and from its position. They do not depend on M. So
/// those three make the id that it is stored under, and no id ever stands for two contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct Role(#[n(0)] u8);

impl Role {
    /// A replica.
    pub const WHOLE: Self = Self(0);

    /// The shard at `position`, counted from 0. The data shards come first.
    pub fn shard(scheme: Erasure, position: usize) -> Self {
        Self(scheme.data << 4 | position as u8)
    }

    /// Every role that there is.
    pub fn all() -> impl Iterator<Item = Self> {
        std::iter::once(Self::WHOLE).chain((1 << 4..=u8::MAX).map(Self))
    }

    /// K, or 0 for a replica.
    pub fn data_shards(self) -> u8 {
        self.0 >> 4
    }

    /// A shard's position.
    pub fn position(self) -> usize {
        usize::from(self.0 & 0xf)
    }

    /// The length of what is held in this role of a piece of `len` bytes.
    pub fn len_of(self, len: u32) -> u32 {
        if self == Self::WHOLE { len } else { shard_bytes(self.data_shards(), len) }
    }

    /// The id under which a disk holds `piece` in this role.
    pub fn id_of(self, piece: PieceId) -> PieceId {
        PieceId(piece.0 ^ u64::from(self.0) << ROLE_SHIFT)
    }
}

/// What the ids of one piece in all its roles have in common.
///
/// No two pieces of a cluster share it. Ids are given out in order, and a restore makes them leap
/// only by a multiple of 2^42, so their lower bits never repeat.
pub fn without_role(id: PieceId) -> PieceId {
    PieceId(id.0 & ((1 << ROLE_SHIFT) - 1))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_scheme_is_read_as_people_write_it() {
        for text in ["4+2", " 4 + 2 ", "04+2"] {
            assert_eq!(text.parse::<Erasure>().unwrap().to_string(), "4+2");
        }
        assert_eq!(parse_or_none("None").unwrap(), None);
        assert_eq!(parse_or_none("15+1").unwrap(), Some(Erasure::new(15, 1).unwrap()));
    }

    #[test]
    fn what_is_no_scheme_is_refused() {
        let texts = ["", "4", "4+", "+2", "4++2", "4+2+1", "4:2", "-4+2", "0+2", "4+0", "15+2"];
        for text in texts.into_iter().chain(["255+255", "260+2", "none"]) {
            let error = text.parse::<Erasure>().unwrap_err();
            assert_eq!(error.kind(), ErrorKind::Invalid, "{text}");
        }
    }

    #[test]
    fn each_role_has_an_id_of_its_own() {
        for piece in [PieceId(4096), PieceId(3 << 56 | 8192)] {
            let ids: BTreeSet<_> = Role::all().map(|role| role.id_of(piece)).collect();
            assert_eq!(ids.len(), Role::all().count());
            assert!(ids.iter().all(|id| without_role(*id) == without_role(piece)));
            assert_eq!(Role::WHOLE.id_of(piece), piece);
        }
        let fifth = Role::shard(Erasure::new(4, 2).unwrap(), 5);
        assert_eq!(fifth.id_of(PieceId(0x1000)), PieceId(0x4500_0000_0000_1000));
    }
}
