//! An object's extent map: in its record while it is small, and one record an extent after that.

use std::ops::Range;

use berth_auth::receipt::Fingerprint;
use berth_protocol::write::Written;
use berth_types::Result;
use berth_types::id::{ChainId, ClusterTime, DiskId, ExtentMapId, PieceId};
use berth_types::table::RowGroupSummary;
use minicbor::{Decode, Encode};

use super::garbage::Released;
use super::shelves::Shelf;
use super::{State, table};

const INLINE_MAX: usize = 4;

/// A committed piece.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Piece {
    #[n(0)] pub id: PieceId,
    #[n(1)] pub len: u32,
    #[n(2)] pub crc: u32,
    /// The disks that gave a receipt.
    #[n(3)] pub disks: Vec<DiskId>,
    /// The disks that were sent it and gave none. They may hold it all the same.
    #[n(4)] pub absent: Vec<DiskId>,
    /// The disks that repair has told to drop it, and when the last such order falls due.
    #[n(5)] pub dropped: Option<(Vec<DiskId>, ClusterTime)>,
    /// Until then a capability can write it again, or a copy may be on its way to a disk.
    #[n(6)] pub writable_until: ClusterTime,
    /// How it is stored, if it went through a codec or is a row group. `len` and `crc` are of what it decodes to.
    #[n(7)] pub coded: Option<Coded>,
    #[n(8)] pub group: Option<Box<RowGroupSummary>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Coded {
    #[n(0)] pub chain: ChainId,
    #[n(1)] pub len: u32,
    #[n(2)] pub crc: u32,
}

impl Piece {
    /// One that went through `chain`, and that all of `disks` hold.
    pub fn new(
        written: &Written,
        chain: ChainId,
        disks: Vec<DiskId>,
        writable_until: ClusterTime,
    ) -> Self {
        let Fingerprint { id, len, crc } = written.piece;
        let coded = written.decoded().map(|_| Coded { chain, len, crc });
        let (len, crc) = written.decoded().unwrap_or((len, crc));
        let group =
            written.group.clone().map(|group| Box::new(RowGroupSummary { updated: 0, ..*group }));
        Self {
            id,
            len,
            crc,
            disks,
            absent: Vec::new(),
            dropped: None,
            writable_until,
            coded,
            group,
        }
    }

    /// The records that it holds, if it is a table's.
    pub fn rows(&self) -> u64 {
        self.group.as_ref().map_or(0, |group| group.rows.into())
    }

    /// The last version of its table that updated those.
    pub fn updated(&self) -> u64 {
        self.group.as_ref().map_or(0, |group| group.updated)
    }

    /// What the disks hold.
    pub fn stored(&self) -> Fingerprint {
        let (len, crc) = self.coded.map_or((self.len, self.crc), |coded| (coded.len, coded.crc));
        Fingerprint { id: self.id, len, crc }
    }

    /// The chain whose codecs a read must undo.
    pub fn chain(&self) -> ChainId {
        self.coded.map_or(ChainId::NONE, |coded| coded.chain)
    }
}

/// A run of an object's bytes that is a run of one piece's.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Extent {
    #[n(0)] pub offset: u64,
    #[n(1)] pub len: u32,
    #[n(2)] pub piece_offset: u32,
    #[n(3)] pub piece: Piece,
}

impl Extent {
    pub fn end(&self) -> u64 {
        self.offset + u64::from(self.len)
    }

    /// The part within `range`, if any.
    pub fn within(&self, range: Range<u64>) -> Option<Self> {
        let (offset, end) = (self.offset.max(range.start), self.end().min(range.end));
        (offset < end).then(|| Self {
            offset,
            len: (end - offset) as u32,
            piece_offset: self.piece_offset + (offset - self.offset) as u32,
            piece: self.piece.clone(),
        })
    }
}

#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Layout {
    #[n(0)] pub id: ExtentMapId,
    /// The sum of its extents' lengths.
    #[n(1)] pub used_bytes: u64,
    /// In order, or `None` once they have records of their own.
    #[n(2)] pub inline: Option<Vec<Extent>>,
    /// A table's.
    #[n(3)] pub shelves: Option<Vec<Shelf>>,
}

impl State<'_> {
    pub(super) fn new_layout(&mut self) -> Layout {
        let id = ExtentMapId(self.globals.serial());
        Layout { id, used_bytes: 0, inline: Some(Vec::new()), shelves: None }
    }

    /// The first `limit` extents that overlap `range`, uncut.
    pub(super) fn extents(
        &self,
        layout: &Layout,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        let overlaps = |extent: &Extent| extent.end() > range.start && extent.offset < range.end;
        let mut found = Vec::new();
        if range.is_empty() {
            return Ok(found);
        }
        if let Some(inline) = &layout.inline {
            return Ok(inline
                .iter()
                .filter(|extent| overlaps(extent))
                .take(limit)
                .cloned()
                .collect());
        }
        // The scan's stride grows, so that a short range reads few records past its end.
        let (mut from, mut stride) = (range.start, 2);
        while found.len() < limit && from < range.end {
            let wanted = stride.min(limit - found.len());
            let page =
                self.store.scan(&table::extents(layout.id), &(from + 1).to_be_bytes(), wanted)?;
            from = page.get(wanted - 1).map_or(range.end, |(_, last)| last.end());
            found.extend(page.into_iter().map(|(_, extent)| extent).filter(overlaps));
            stride = (stride * 4).min(1024);
        }
        Ok(found)
    }

    /// Adds an extent where there is none.
    fn insert_extent(&mut self, layout: &mut Layout, extent: Extent) {
        layout.used_bytes += u64::from(extent.len);
        if let Some(inline) = layout.inline.as_mut().filter(|inline| inline.len() < INLINE_MAX) {
            return inline.insert(inline.partition_point(|e| e.offset < extent.offset), extent);
        }
        for extent in layout.inline.take().into_iter().flatten().chain([extent]) {
            self.store.put(table::extents(layout.id).number(extent.end()), &extent);
        }
    }

    /// Lays `pieces` end to end from `offset`, where there is no extent. Returns where they end.
    pub(super) fn lay(&mut self, layout: &mut Layout, mut offset: u64, pieces: Vec<Piece>) -> u64 {
        for piece in pieces {
            let extent = Extent { offset, len: piece.len, piece_offset: 0, piece };
            offset = extent.end();
            self.insert_extent(layout, extent);
        }
        offset
    }

    /// Makes a hole of `range`, or of as much of it as its first `limit` extents cover. Returns how
    /// many it met.
    pub(super) fn punch(
        &mut self,
        layout: &mut Layout,
        range: Range<u64>,
        limit: usize,
    ) -> Result<usize> {
        let extents = self.extents(layout, range.clone(), limit)?;
        let met = extents.len();
        let mut released = Released::default();
        for extent in extents {
            layout.used_bytes -= u64::from(extent.len);
            match &mut layout.inline {
                Some(inline) => inline.retain(|other| other.offset != extent.offset),
                None => self.store.delete(table::extents(layout.id).number(extent.end())),
            }
            let kept = [extent.within(0..range.start), extent.within(range.end..u64::MAX)];
            match &kept {
                [None, None] => self.release(extent, &mut released)?,
                [Some(_), Some(_)] => {
                    let key = table::extra_references(extent.piece.id);
                    let extra = self.store.get(&key)?.unwrap_or(0);
                    self.store.put(key, &(extra + 1));
                }
                _ => {}
            }
            kept.into_iter().flatten().for_each(|part| self.insert_extent(layout, part));
        }
        self.free_after_reads(released);
        Ok(met)
    }

    /// Gives up an extent's reference to its piece, and the piece if that was the last.
    pub(super) fn release(&mut self, extent: Extent, released: &mut Released) -> Result<()> {
        if extent.len < extent.piece.len {
            let key = table::extra_references(extent.piece.id);
            if let Some(extra) = self.store.get(&key)? {
                match extra {
                    1 => self.store.delete(key),
                    _ => self.store.put(key, &(extra - 1)),
                }
                return Ok(());
            }
        }
        released.0.push(extent.piece);
        Ok(())
    }
}
