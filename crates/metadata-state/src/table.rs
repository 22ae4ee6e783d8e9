//! Every table of the state, by its one-byte tag. `docs/formats.md` lists them too.

use std::ops::Range;

use berth_protocol::heartbeat::LockerLimits;
use berth_types::attribute::Attributes;
use berth_types::collection::CollectionKind;
use berth_types::function::{PublicKey, Step};
use berth_types::id::{
    ClusterTime, CollectionId, DiskId, ExtentMapId, LockerId, PieceId, SessionId,
};
use berth_types::s3::PartSpan;
use minicbor::bytes::ByteVec;

use super::Globals;
use super::attachment::Attached;
use super::booking::Booking;
use super::collection::Collection;
use super::disk::Disk;
use super::extents::Extent;
use super::garbage::Job;
use super::key::KeyRecord;
use super::lease::Lease;
use super::locate::Retired;
use super::locker::Locker;
use super::merge::MergeNote;
use super::multipart::Multipart;
use super::object::Object;
use super::session::{Remembered, Session};
use super::store::Key;
use super::upload::Draft;

pub fn globals() -> Key<Globals> {
    Key::new(b'G')
}

/// The root's attributes are under locker 0, which does not exist.
pub fn locker_attributes(locker: LockerId) -> Key<Attributes> {
    Key::new(b'A').number(locker.0)
}

/// By name.
pub fn lockers() -> Key<Locker> {
    Key::new(b'L')
}

pub fn locker_name(locker: LockerId) -> Key<String> {
    Key::new(b'l').number(locker.0)
}

/// By locker id: a policy tag that was raised, and until when disks must hear of it.
pub fn raised_tags() -> Key<(u64, ClusterTime)> {
    Key::new(b'T')
}

/// By access key id.
pub fn keys() -> Key<KeyRecord> {
    Key::new(b'K')
}

/// By name: the access key id.
pub fn key_ids() -> Key<String> {
    Key::new(b'k')
}

pub fn session(session: SessionId) -> Key<Session> {
    Key::new(b'S').number(session.0)
}

pub fn session_count(key_id: &str) -> Key<u64> {
    Key::new(b'n').bytes(key_id)
}

/// By slot.
pub fn answers(session: SessionId) -> Key<Remembered> {
    Key::new(b's').number(session.0)
}

/// By lease id.
pub fn leases(session: SessionId) -> Key<Lease> {
    all_leases().number(session.0)
}

pub fn all_leases() -> Key<Lease> {
    Key::new(b'W')
}

/// By layout id.
pub fn drafts(session: SessionId) -> Key<Draft> {
    all_drafts().number(session.0)
}

pub fn all_drafts() -> Key<Draft> {
    Key::new(b'D')
}

/// By name.
pub fn objects(locker: LockerId) -> Key<Object> {
    all_objects().number(locker.0)
}

pub fn all_objects() -> Key<Object> {
    Key::new(b'O')
}

/// By the offset at which each ends, so that a forward scan finds the one that holds a byte.
pub fn extents(layout: ExtentMapId) -> Key<Extent> {
    all_extents().number(layout.0)
}

pub fn all_extents() -> Key<Extent> {
    Key::new(b'X')
}

/// By position, from 1: the parts that a multipart upload made a layout of.
pub fn spans(layout: ExtentMapId) -> Key<PartSpan> {
    Key::new(b'x').number(layout.0)
}

/// By name, a zero byte and the upload's id.
pub fn uploads(locker: LockerId) -> Key<Multipart> {
    Key::new(b'u').number(locker.0)
}

pub fn upload(locker: LockerId, name: &str, id: u64) -> Key<Multipart> {
    uploads(locker).bytes(name).bytes([0]).number(id)
}

/// How many extents beyond the first refer to a piece. Most pieces have no such record.
pub fn extra_references(piece: PieceId) -> Key<u64> {
    Key::new(b'P').number(piece.0)
}

pub fn retired(layout: ExtentMapId) -> Key<Retired> {
    Key::new(b'R').number(layout.0)
}

/// By locker id and object name.
pub fn merge_notes() -> Key<MergeNote> {
    Key::new(b'm')
}

/// By name.
pub fn collections(locker: LockerId, kind: CollectionKind) -> Key<Collection> {
    Key::new(b'C').number(locker.0).bytes([kind as u8])
}

pub fn collection_name(collection: CollectionId) -> Key<String> {
    Key::new(b'c').number(collection.0)
}

/// A list's object names by position, or a map's list names by key.
pub fn contents(collection: CollectionId) -> Key<String> {
    Key::new(b'M').number(collection.0)
}

/// By the time at which each is due, and a serial number.
pub fn jobs() -> Key<Job> {
    Key::new(b'J')
}

/// By disk id.
pub fn disks() -> Key<Disk> {
    Key::new(b'd')
}

/// By locker id, for lockers with a reservation.
pub fn bookings() -> Key<Booking> {
    Key::new(b'Q')
}

/// The owners of a disk's slots, with microseconds of each second.
pub fn shares(disk: DiskId) -> Key<Vec<(LockerId, u32)>> {
    Key::new(b'Z').number(disk.0)
}

/// By locker id, where it is not the default.
pub fn locker_limits() -> Key<LockerLimits> {
    Key::new(b'U')
}

/// By serial number: when the order fell due, and its pieces.
pub fn free_orders(disk: DiskId) -> Key<(ClusterTime, Vec<Range<u64>>)> {
    all_free_orders().number(disk.0)
}

pub fn all_free_orders() -> Key<(ClusterTime, Vec<Range<u64>>)> {
    Key::new(b'F')
}

/// By piece id.
pub fn damaged(disk: DiskId) -> Key<()> {
    all_damaged().number(disk.0)
}

pub fn all_damaged() -> Key<()> {
    Key::new(b'B')
}

/// By the id of a locker or list, or 0 for the root.
pub fn attachments(id: u64) -> Key<Vec<Attached>> {
    Key::new(b'f').number(id)
}

/// By chain id.
pub fn chains(locker: LockerId) -> Key<Vec<Step>> {
    Key::new(b'H').number(locker.0)
}

/// By locker id: the lockers with a chain that has the codec `NAME@HASH`.
pub fn pins(version: &str) -> Key<()> {
    Key::new(b'p').bytes(version)
}

/// By name.
pub fn signers() -> Key<PublicKey> {
    Key::new(b't')
}

/// By the function's name.
pub fn monitored(disk: DiskId) -> Key<berth_types::Result<ByteVec>> {
    Key::new(b'o').number(disk.0)
}

/// The latest scrub.
pub fn scrub() -> Key<super::Scrub> {
    Key::new(b'V')
}

/// A backup's globals, until its restore ends.
pub fn restored_globals() -> Key<ByteVec> {
    Key::new(b'g')
}
