//! What the declaration of a keyspace can say.

use std::ops::Range;

use berth_types::Result;
use berth_types::codec::Decodable;

use super::charges::Charges;
use super::{Key, Records, Suffix};
use crate::record::{
    Draft, Extent, Job, LEASE_PIECES, Lease, Object, STEP_RECORDS, SharedPiece, StoredFreeOrder,
};

/// One keyspace, for code that goes through all of them.
pub struct Declaration {
    pub tag: u8,
    pub(crate) pieces: Option<Pieces>,
    pub restore: OnRestore,
    pub purge: OnPurge,
    /// Set if its records add to a locker's overhead.
    pub(crate) charges: Option<Charges>,
}

impl Declaration {
    /// Whether objects are read from pieces that these records account for.
    pub const fn holds_live_pieces(&self) -> bool {
        let Some(pieces) = &self.pieces else { return false };
        let mut phases = pieces.phases;
        while let [phase, rest @ ..] = phases {
            if phase.is_live() {
                return true;
            }
            phases = rest;
        }
        false
    }
}

/// The phases of a piece's life, in order. A piece may skip a phase. It never returns to an earlier
/// one, so a search that reads the phases in this order meets even a piece that moves meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// A merge is writing it, and a job frees it unless the merge commits.
    Reserved,
    /// A client may write it.
    Leased,
    /// It is in the record of a draft.
    Drafted,
    /// It is in the record of an object or a part.
    InObject,
    /// It is in an extent with a record of its own.
    InExtent,
    /// It is shared, and has a record of its own.
    Shared,
    /// Nothing refers to it, and a job waits for its capabilities to end.
    Released,
    /// Its disks have been told to free it.
    Ordered,
}

impl Phase {
    pub const ALL: [Self; 8] = [
        Self::Reserved,
        Self::Leased,
        Self::Drafted,
        Self::InObject,
        Self::InExtent,
        Self::Shared,
        Self::Released,
        Self::Ordered,
    ];

    /// Whether an object may be read from a piece in this phase, so that repair and scrub must
    /// meet it.
    pub const fn is_live(self) -> bool {
        match self {
            Self::InObject | Self::InExtent | Self::Shared => true,
            Self::Reserved | Self::Leased | Self::Drafted | Self::Released | Self::Ordered => false,
        }
    }
}

/// What a restore does with a backup's records. The disks have gone on since the backup, so no
/// record from it may lead to a piece being freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnRestore {
    Load,
    /// They belong to clients that are gone, or to work that would free pieces.
    Skip,
    /// The globals are kept aside until the last frame, which makes the new ones from them.
    SetAside,
    /// A draft is dropped, and a job removes its extent records without freeing their pieces.
    ForgetExtentMap,
    /// A job is loaded, but one that would free pieces is dropped or made harmless.
    LoadUnlessItFrees,
}

/// What becomes of records when a locker is deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnPurge {
    /// They are no locker's.
    Unaffected,
    /// They outlast the locker for a while, until their own job or session ends them.
    EndsByItself,
    /// They go with the record that leads to them, as extents go with their object.
    WithItsOwner,
    /// They say that the locker exists, and `lockers::unregister` removes them.
    Unregister,
    /// The one record under the locker's id is deleted with the locker.
    DeleteAtOnce,
    /// Chains are removed in steps, and their codecs are released.
    UnpinCodecs,
    /// Uploads are aborted in steps.
    EndUploads,
    /// Objects are removed in steps, and their pieces are freed.
    FreeObjects,
    /// Collections are removed in steps, and a job removes the contents of each.
    ForgetCollections,
    /// Old versions are removed in steps, and their pieces are released.
    ReleaseVersions,
    /// So are the records that were kept for snapshots.
    ReleaseKept,
    /// The records under the locker's id lead to no others, and are removed in steps.
    DeleteInSteps,
    /// The locker is taken off the lists of those that it borrowed pieces from.
    StopBorrowing,
}

/// When a keyspace accounts for pieces, and how to find their ids in it.
pub(crate) struct Pieces {
    pub phases: &'static [Phase],
    pub read_page: ReadPage,
}

/// Adds the piece ids in one page of the keyspace with this tag, from this suffix on. Returns where
/// the next page starts, if there may be one.
type ReadPage = fn(&Records, u8, &[u8], &mut Vec<Range<u64>>) -> Result<Option<Vec<u8>>>;

pub(super) fn read_page<T: HoldsPieces>(
    records: &Records,
    tag: u8,
    from: &[u8],
    ids: &mut Vec<Range<u64>>,
) -> Result<Option<Vec<u8>>> {
    let page = records.scan(&Key::<(), T>::new(tag), from, STEP_RECORDS)?;
    let next = page.get(STEP_RECORDS - 1).map(|(last, _)| last.next());
    for (key, record) in page {
        ids.extend(record.piece_ids(&key));
    }
    Ok(next)
}

/// A record that accounts for pieces.
pub(super) trait HoldsPieces: Decodable {
    fn piece_ids(self, key: &Suffix) -> impl IntoIterator<Item = Range<u64>>;
}

fn id_of(extent: Extent) -> Range<u64> {
    extent.piece.id.0..extent.piece.id.0 + 1
}

impl HoldsPieces for Extent {
    fn piece_ids(self, _: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        [id_of(self)]
    }
}

impl HoldsPieces for Object {
    fn piece_ids(self, _: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        self.extent_map.inline.into_iter().flatten().map(id_of)
    }
}

impl HoldsPieces for SharedPiece {
    fn piece_ids(self, _: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        std::iter::once(self.piece.id.0..self.piece.id.0 + 1)
    }
}

impl HoldsPieces for Draft {
    fn piece_ids(self, _: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        self.extent_map.inline.into_iter().flatten().map(id_of)
    }
}

impl HoldsPieces for Lease {
    fn piece_ids(self, key: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        let first = key.rest().number();
        std::iter::once(first..first + LEASE_PIECES)
    }
}

impl HoldsPieces for Job {
    fn piece_ids(self, _: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        let garbage = if let Self::Free(garbage) = self { garbage } else { Vec::new() };
        garbage.into_iter().map(|garbage| garbage.pieces)
    }
}

impl HoldsPieces for StoredFreeOrder {
    fn piece_ids(self, _: &Suffix) -> impl IntoIterator<Item = Range<u64>> {
        self.pieces
    }
}

/// Makes a constant of each keyspace, and `DECLARATIONS` of them all.
macro_rules! keyspaces {
    ($(
        $(#[$doc:meta])*
        $name:ident: Keyspace<$owner:ty, $id:ty, $record:ty> =
            { tag: $tag:literal, pieces: $phases:tt, restore: $restore:ident, purge: $purge:ident
              $(, charge: $charge:ident)? }
    )+) => {
        $($(#[$doc])* pub const $name: Keyspace<$owner, $id, $record> = Keyspace::new($tag);)+

        pub const DECLARATIONS: &[Declaration] = &[$(Declaration {
            tag: $tag,
            pieces: keyspaces!(@pieces $record, $phases),
            restore: OnRestore::$restore,
            purge: OnPurge::$purge,
            charges: keyspaces!(@charges $($charge)?),
        }),+];

        /// The declaration with this tag. The `match` stops the build if a tag is used twice.
        #[deny(unreachable_patterns)]
        pub fn declaration_of(tag: u8) -> Option<&'static Declaration> {
            match tag {
                $($tag)|+ => DECLARATIONS.iter().find(|declared| declared.tag == tag),
                _ => None,
            }
        }
    };
    (@charges) => { None };
    (@charges $charge:ident) => { Some(charges::$charge) };
    (@pieces $record:ty, []) => { None };
    (@pieces $record:ty, [$($phase:ident),+]) => {
        Some(declaration::Pieces {
            phases: &[$(Phase::$phase),+],
            read_page: declaration::read_page::<$record>,
        })
    };
}
pub(super) use keyspaces;
