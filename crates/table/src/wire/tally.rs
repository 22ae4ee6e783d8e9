//! Running totals, which a node keeps for a row group and a client adds up.

use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::plan::Fold;
use crate::column::wide::Wide;
use crate::error::refuse;
use crate::{Error, Result};

const GROUP_BY_KEYS_MAX: usize = 4096;
/// The limit on the strings and bytes in all group-by keys and totals together.
const STRINGS_MAX_BYTES: usize = 4 << 20;

/// One value of a group-by key or of a total. Null is the last variant, so that it sorts last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[rustfmt::skip]
pub enum Scalar {
    /// An exact number, or a float's key.
    #[n(0)] Key(#[n(0)] Wide),
    #[n(1)] Bytes(#[n(0)] ByteVec),
    #[n(2)] Null,
}

impl Scalar {
    pub fn string_bytes(&self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() } else { 0 }
    }
}

#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Tally {
    /// How many values were not null.
    #[n(0)] pub count: u64,
    /// The sum of exact numbers, or the least or the greatest value.
    #[n(1)] pub value: Scalar,
    #[n(2)] pub float_sum: f64,
}

/// A group-by key, which is one value of each field grouped by, and the totals of its records.
pub type KeyTotals = (Vec<Scalar>, Vec<Tally>);

impl Tally {
    pub const EMPTY: Self = Self { count: 0, value: Scalar::Null, float_sum: 0.0 };

    #[inline]
    pub fn fold_key(&mut self, fold: Fold, key: i128) -> Result<()> {
        match (&mut self.value, fold) {
            (_, Fold::Count) => {}
            (Scalar::Key(Wide(own)), Fold::Sum) => {
                *own = own.checked_add(key).ok_or_else(overflow)?;
            }
            (Scalar::Key(Wide(own)), Fold::Min) => *own = key.min(*own),
            (Scalar::Key(Wide(own)), Fold::Max) => *own = key.max(*own),
            (value, _) => *value = Scalar::Key(Wide(key)),
        }
        Ok(())
    }

    pub fn fold_bytes(&mut self, fold: Fold, bytes: &[u8]) {
        let replaces = match (&self.value, fold) {
            (_, Fold::Count | Fold::Sum) => false,
            (Scalar::Bytes(own), Fold::Min) => bytes < &own[..],
            (Scalar::Bytes(own), Fold::Max) => bytes > &own[..],
            _ => true,
        };
        if replaces {
            self.value = Scalar::Bytes(bytes.to_vec().into());
        }
    }

    pub fn merge(&mut self, fold: Fold, other: &Self) -> Result<()> {
        self.count = self.count.saturating_add(other.count);
        self.float_sum += other.float_sum;
        match &other.value {
            Scalar::Key(key) => self.fold_key(fold, key.0)?,
            Scalar::Bytes(bytes) => self.fold_bytes(fold, bytes),
            Scalar::Null => {}
        }
        Ok(())
    }
}

pub fn overflow() -> Error {
    Error::Invalid("a result has more than 38 digits: multiply by 1e0 to compute in floats".into())
}

pub fn check_size(keys: usize, string_bytes: usize) -> Result<()> {
    if keys > GROUP_BY_KEYS_MAX {
        refuse!(
            "the records fall into more than {GROUP_BY_KEYS_MAX} groups: group by fewer values"
        );
    }
    if string_bytes > STRINGS_MAX_BYTES {
        refuse!("the groups and totals hold more than {STRINGS_MAX_BYTES} bytes of strings");
    }
    Ok(())
}
