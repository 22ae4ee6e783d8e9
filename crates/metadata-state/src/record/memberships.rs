//! An object's record, with only its lists decoded.

use berth_types::id::CollectionId;
use minicbor::encode::Write;
use minicbor::{Decode, Decoder, Encode, Encoder};

/// The number of the field `lists` in a stored object.
const LISTS_FIELD: u64 = 7;

/// The lists that hold an object, between the rest of its record as that is stored. One command
/// may change the lists of 1,000 objects, and decoding their attributes would be most of its work.
pub struct Memberships {
    before: Vec<u8>,
    /// The lists that hold it, and its position in each.
    pub lists: Vec<(CollectionId, u64)>,
    after: Vec<u8>,
}

impl<C> Encode<C> for Memberships {
    fn encode<W: Write>(
        &self,
        encoder: &mut Encoder<W>,
        context: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        use minicbor::encode::Error;

        encoder.writer_mut().write_all(&self.before).map_err(Error::write)?;
        self.lists.encode(encoder, context)?;
        encoder.writer_mut().write_all(&self.after).map_err(Error::write)
    }
}

/// The decoder's input must be the one record and no more.
impl<'b, C> Decode<'b, C> for Memberships {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        let record = decoder.input();
        decoder.array()?;
        for _ in 0..LISTS_FIELD {
            decoder.skip()?;
        }
        let before = record[..decoder.position()].to_vec();
        let lists = decoder.decode_with(context)?;
        Ok(Self { before, lists, after: record[decoder.position()..].to_vec() })
    }
}
