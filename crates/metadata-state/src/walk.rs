//! Every object's pieces, a page at a time. There is no index from piece to object.

use std::collections::BTreeSet;

use berth_types::Result;
use berth_types::id::{LockerId, PieceId};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::{Piece, State, table};

const PAGE: usize = 256;

/// A piece, and the object that refers to it.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Held {
    #[n(0)] pub locker: LockerId,
    #[n(1)] pub name: String,
    /// Where in the object the piece's first byte is, or was.
    #[n(2)] pub offset: u64,
    /// Without the description of a row group, which may be long and never changes.
    #[n(3)] pub piece: Piece,
}

/// How far a walk has come. It meets each piece that is there throughout.
#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Walk {
    #[n(0)] key: Option<ByteVec>,
    /// Within the object at `key`.
    #[n(1)] offset: u64,
    #[n(2)] pub ended: bool,
    /// That object's pieces which further extents may refer to.
    #[cbor(skip)] split: BTreeSet<PieceId>,
}

impl State<'_> {
    /// The next pieces. There may be none before the end.
    pub fn walk(&self, walk: &mut Walk) -> Result<Vec<Held>> {
        let (from, limit) = (
            walk.key.clone().map(Vec::from).unwrap_or_default(),
            if walk.offset > 0 { 1 } else { PAGE },
        );
        let objects = self.store.scan(&table::all_objects(), &from, limit)?;
        let (mut found, last_page) = (Vec::new(), objects.len() < limit);
        for (key, object) in objects {
            if key.0 != from {
                walk.offset = 0;
            }
            if walk.offset == 0 {
                walk.split.clear();
            }
            let (locker, name) = (LockerId(key.number()), key.rest().text());
            let extents = self.extents(&object.layout, walk.offset..u64::MAX, PAGE)?;
            walk.offset = extents.get(PAGE - 1).map_or(0, |last| last.end());
            walk.key = Some(if walk.offset > 0 { key.0.to_vec() } else { key.next() }.into());
            for extent in extents {
                if extent.len == extent.piece.len || walk.split.insert(extent.piece.id) {
                    let offset = extent.offset - u64::from(extent.piece_offset);
                    let piece = Piece { group: None, ..extent.piece };
                    found.push(Held { locker, name: name.clone(), offset, piece });
                }
            }
            if found.len() >= PAGE || walk.offset > 0 {
                return Ok(found);
            }
        }
        walk.ended = last_page;
        Ok(found)
    }
}
