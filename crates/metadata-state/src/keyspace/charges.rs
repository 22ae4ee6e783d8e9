//! What each kind of record adds to a locker's overhead.
//!
//! A charge follows from the record's own key and value. So the `overhead` layer can keep every
//! count right by comparing what a command wrote with what was there before. A record whose key and
//! value name no locker, such as an extent or a list's member, is charged with the record that
//! leads to it.

use berth_types::Result;
use berth_types::codec::decode;
use berth_types::id::{CollectionId, LockerId};
use minicbor::{Decode, Decoder};

use crate::record::{
    Charge, Collection, Draft, ExtentMap, Job, Kept, Overhead, Overwrite, OverwriteHold,
    RECORD_BYTES, RetiredMap,
};

/// Gives the charges of the record with this key and value.
pub(crate) type Charges = fn(&[u8], &[u8]) -> Result<Vec<Charge>>;

/// A tag and a number start nearly every key.
const KEY_HEAD_BYTES: usize = 9;
/// A lease counts as this, however many disks it names, so that a commit leaves its charge as it
/// is.
const LEASE_BYTES: u64 = 1024;

fn one(locker: LockerId, overhead: Overhead) -> Result<Vec<Charge>> {
    Ok(vec![Charge { locker, overhead }])
}

fn locker_in(key: &[u8]) -> LockerId {
    LockerId(key[1..].first_chunk().copied().map_or(0, u64::from_be_bytes))
}

fn size_of(key: &[u8], value: &[u8]) -> Overhead {
    Overhead::of_records(RECORD_BYTES + (key.len() + value.len()) as u64)
}

/// What another record costs that repeats a name from this key.
fn repeat_of(key: &[u8]) -> u64 {
    RECORD_BYTES + (KEY_HEAD_BYTES + key.len()) as u64
}

/// For any record whose key starts with its locker's id, and that leads to no other.
pub fn by_size(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    one(locker_in(key), size_of(key, value))
}

/// The fields of a stored object that lead to other records. The rest is not worth decoding.
#[derive(Decode)]
#[rustfmt::skip]
struct ObjectLinks {
    #[n(5)] extent_map: ExtentMap,
    #[n(7)] lists: Vec<(CollectionId, u64)>,
}

/// An object or a part pays for its extent map, less the bytes that count against the quota, and
/// for its places in lists.
pub fn of_object(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let ObjectLinks { extent_map, lists } = decode(value)?;
    let map = extent_map.held() - Overhead::on_disks(extent_map.used_bytes);
    let memberships = Overhead::of_records(lists.len() as u64 * repeat_of(key));
    one(locker_in(key), size_of(key, value) + map + memberships)
}

/// What the map of an object that is not current costs. It pays as if it shared nothing.
fn of_past_object(links: Option<ObjectLinks>) -> Overhead {
    let of_map = |map: ExtentMap| map.held() - Overhead::on_disks(map.used_bytes);
    links.map(|links| of_map(links.extent_map)).unwrap_or_default()
}

#[derive(Decode)]
#[rustfmt::skip]
struct VersionLinks {
    #[n(1)] object: Option<ObjectLinks>,
}

pub fn of_old_version(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let VersionLinks { object } = decode(value)?;
    one(locker_in(key), size_of(key, value) + of_past_object(object))
}

/// The key that was kept follows the locker's id, and starts with its own tag.
pub fn of_kept(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let Kept { record, .. } = decode(value)?;
    let is_object = key.get(KEY_HEAD_BYTES) == Some(&super::OBJECTS.tag);
    let object = record.filter(|_| is_object).map(|record| decode(&record)).transpose()?;
    one(locker_in(key), size_of(key, value) + of_past_object(object))
}

/// An upload pays for the job that ends it.
pub fn of_upload(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    one(locker_in(key), size_of(key, value) + Overhead::of_records(repeat_of(key)))
}

/// A collection pays for the record of its name, for its attached functions, and for the entries of
/// maps that hold it.
pub fn of_collection(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let Collection { in_maps, attached_bytes, .. } = decode(value)?;
    let entries: u64 = in_maps.iter().map(|(_, under)| repeat_of(key) + under.len() as u64).sum();
    let others = repeat_of(key) + attached_bytes.unwrap_or(0) + entries;
    one(locker_in(key), size_of(key, value) + Overhead::of_records(others))
}

/// The first field of a stored lease. The others are not even passed over.
struct LeaseOwner {
    locker: LockerId,
}

impl<'b, C> Decode<'b, C> for LeaseOwner {
    fn decode(decoder: &mut Decoder<'b>, context: &mut C) -> Result<Self, minicbor::decode::Error> {
        decoder.array()?;
        Ok(Self { locker: decoder.decode_with(context)? })
    }
}

pub fn of_lease(_: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    one(decode::<LeaseOwner>(value)?.locker, Overhead::of_records(LEASE_BYTES))
}

/// All of a draft is overhead, as the quota counts it only once it is committed.
pub fn of_draft(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let draft: Draft = decode(value)?;
    one(draft.locker, size_of(key, value) + draft.extent_map.held())
}

/// The job that drops a retired map pays for its extents and pieces.
pub fn of_retired_map(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    one(decode::<RetiredMap>(value)?.locker, size_of(key, value))
}

/// An overwrite's record and its job go when the old pieces do, so a writer can wait for them too.
pub fn of_overwrite(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let bytes = size_of(key, value).total_bytes() + repeat_of(key);
    one(decode::<Overwrite>(value)?.locker, Overhead::freeing(bytes))
}

/// A hold pays for the job that ends it.
pub fn of_overwrite_hold(key: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    let overhead = size_of(key, value) + Overhead::of_records(repeat_of(key));
    one(decode::<OverwriteHold>(value)?.locker, overhead)
}

/// A job that waits to free pieces says who pays for them.
pub fn of_job(_: &[u8], value: &[u8]) -> Result<Vec<Charge>> {
    Ok(match decode(value)? {
        Job::Free(garbage) | Job::Unreference(garbage, _) => {
            garbage.iter().filter_map(|garbage| garbage.charge).collect()
        }
        Job::DropExtentMap(_, charge) | Job::ReleaseMap { charge, .. } => {
            charge.into_iter().collect()
        }
        _ => Vec::new(),
    })
}
