//! 128-bit integers, which CBOR lacks. A float is compared by its *key*: such an integer, which
//! sorts as the float does.

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};

/// Encoded as a byte string: little-endian two's complement, as short as it can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Wide(pub i128);

impl<C> Encode<C> for Wide {
    fn encode<W: encode::Write>(
        &self,
        encoder: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        let bits = 129 - (self.0 ^ (self.0 >> 127)).leading_zeros() as usize;
        encoder.bytes(&self.0.to_le_bytes()[..bits.div_ceil(8)])?.ok()
    }
}

impl<C> Decode<'_, C> for Wide {
    fn decode(decoder: &mut Decoder<'_>, _: &mut C) -> Result<Self, decode::Error> {
        let short = decoder.bytes()?;
        let negative = short.last().is_some_and(|last| last & 0x80 != 0);
        let mut bytes = [if negative { 0xff } else { 0 }; 16];
        let low = bytes.get_mut(..short.len()).ok_or(decode::Error::message("a long integer"))?;
        low.copy_from_slice(short);
        Ok(Self(i128::from_le_bytes(bytes)))
    }
}

/// Orders floats as SQL does: the two zeros are equal, and NaN is above all and equals itself.
pub fn float_key(value: f64) -> i128 {
    let bits = if value.is_nan() { i64::MAX } else { (value + 0.0).to_bits() as i64 };
    i128::from(if bits < 0 { bits ^ i64::MAX } else { bits })
}

/// The inverse of [`float_key`].
pub fn key_float(key: i128) -> f64 {
    let key = key as i64;
    f64::from_bits(if key < 0 { key ^ i64::MAX } else { key } as u64)
}
