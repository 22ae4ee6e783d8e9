//! Lists names by prefix, for the native API and for S3.
//!
//! With a delimiter, names that have it after the prefix are rolled up to there, like folders. A
//! rolled-up name costs one seek, however many names it stands for.

use berth_protocol::metadata::{Page, listing, query};
use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::limits::{NAME_MAX_BYTES, PAGE_MAX_ITEMS, check_count};
use berth_types::object::ObjectInfo;
use berth_types::s3::{Browse, Browsed, UploadInfo};

use crate::cluster::access::{Caller, MAY_LOOK};
use crate::keyspace::{Key, OBJECTS, OfLockers, Suffix, UPLOADS};
use crate::locker::LockerState;
use crate::locker::view::{Moment, View};
use crate::record::{ListedObject, Upload};

/// No UTF-8 holds this byte, so a name and then this sorts after all that start with the name.
pub(super) const PAST_ALL: u8 = u8::MAX;

/// The native listing: a page of the objects that start with `prefix` and come after `after`. Its
/// cursor is the place to go on at, without the prefix.
pub(super) fn list_objects(
    state: &LockerState,
    caller: &Caller,
    listing::Objects { locker, prefix, after }: listing::Objects,
    cursor: &[u8],
    limit: usize,
) -> Result<Page<ObjectInfo>> {
    let view = View::authorize(state, &caller.under(&prefix), &locker, MAY_LOOK)?;
    check_count("bytes in a prefix", prefix.len(), NAME_MAX_BYTES)?;
    let past_after = [after.unwrap_or_default().as_bytes(), &[0]].concat();
    let from = [prefix.as_bytes(), cursor].concat().max(past_after);
    if view.moment != Moment::Now {
        return list_in_the_past(state, &view, &prefix, &from, limit);
    }
    let locker = view.locker;
    let names = Names { prefix: &prefix, delimiter: "", from, limit };
    let page = names
        .page(state, OBJECTS.key(locker.id).listed(), |name, object| object.into_info(name))?;
    let next = page.next.map(|last| [&last.as_bytes()[prefix.len()..], &[0]].concat().into());
    Ok(Page { items: page.items, next })
}

/// The page looks at `limit` names. It is short by those that were made after the snapshot.
fn list_in_the_past(
    state: &LockerState,
    view: &View,
    prefix: &str,
    from: &[u8],
    limit: usize,
) -> Result<Page<ObjectInfo>> {
    let Some(from) = from.strip_prefix(prefix.as_bytes()) else {
        return Ok(Page { items: Vec::new(), next: None });
    };
    let found =
        view.scan(state, &OBJECTS.key(view.locker.id).bytes(prefix).listed(), from, limit)?;
    let next = found.get(limit - 1).map(|(last, _)| last.next().into());
    let items = found.into_iter().filter_map(|(suffix, object)| {
        Some(object?.into_info(format!("{prefix}{}", suffix.text())))
    });
    Ok(Page { items: items.collect(), next })
}

pub fn browse_objects(
    state: &LockerState,
    caller: &Caller,
    query::BrowseObjects { browse }: query::BrowseObjects,
) -> Result<Browsed<ObjectInfo>> {
    let locker = state.authorize_locker(&caller.under(&browse.prefix), &browse.locker, MAY_LOOK)?;
    let objects = OBJECTS.key(locker.id).listed();
    Names::of_browse(&browse, &[0])?.page(state, objects, |name, mut object| {
        let storage_class = object.take_storage_class();
        let mut info = object.into_info(name);
        info.storage_class = storage_class;
        info
    })
}

/// With `after_id`, the page starts with the later uploads of the name `browse.after`.
pub fn browse_uploads(
    state: &LockerState,
    caller: &Caller,
    query::BrowseUploads { browse, after_id }: query::BrowseUploads,
) -> Result<Browsed<UploadInfo>> {
    let locker = state.authorize_locker(&caller.under(&browse.prefix), &browse.locker, MAY_LOOK)?;
    let past_upload = [&[0][..], &after_id.unwrap_or(u64::MAX).to_be_bytes(), &[0]].concat();
    Names::of_browse(&browse, &past_upload)?
        .page(state, UPLOADS.key(locker.id), |_, upload| upload.into_info())
}

/// Checks a query's texts, and gives the most items and rolled-up names that its page may have.
pub(super) fn checked_limit(browse: &Browse) -> Result<usize> {
    for text in [&browse.prefix, &browse.delimiter, &browse.after] {
        check_count("bytes in a prefix, delimiter or marker", text.len(), NAME_MAX_BYTES)?;
    }
    Ok((browse.limit as usize).min(PAGE_MAX_ITEMS))
}

/// `name` up to and with the first delimiter after the prefix, if it has one.
pub(super) fn rolled_up<'n>(name: &'n str, prefix: &str, delimiter: &str) -> Option<&'n str> {
    let rest = name.strip_prefix(prefix).filter(|_| !delimiter.is_empty())?;
    Some(&name[..prefix.len() + rest.find(delimiter)? + delimiter.len()])
}

/// A record whose key has a name.
trait Named: Decodable {
    /// The bytes of its key that follow the name.
    const KEY_TAIL_BYTES: usize;
}

impl Named for ListedObject {
    const KEY_TAIL_BYTES: usize = 0;
}

impl Named for Upload {
    /// A zero byte and the upload's id.
    const KEY_TAIL_BYTES: usize = 9;
}

/// Which names one page is of.
struct Names<'a> {
    prefix: &'a str,
    /// Nothing is rolled up if it is empty.
    delimiter: &'a str,
    /// The first key to look at, from where the name starts.
    from: Vec<u8>,
    /// The most items and rolled-up names together.
    limit: usize,
}

impl<'a> Names<'a> {
    /// The first key to look at is `browse.after` and then `key_tail`.
    fn of_browse(browse: &'a Browse, key_tail: &[u8]) -> Result<Self> {
        let Browse { prefix, delimiter, after, .. } = browse;
        let limit = checked_limit(browse)?;
        let mut names = Self { prefix, delimiter, from: Vec::new(), limit };
        if let Some(rolled) = names.rolled_up(after) {
            names.from = [rolled.as_bytes(), &[PAST_ALL]].concat();
        } else if !after.is_empty() {
            names.from = [after.as_bytes(), key_tail].concat();
        }
        Ok(names)
    }

    fn rolled_up<'n>(&self, name: &'n str) -> Option<&'n str> {
        rolled_up(name, self.prefix, self.delimiter)
    }

    /// The name in a key that a scan of the prefix found.
    fn name_in<R: Named>(&self, suffix: &Suffix) -> String {
        let mut name = [self.prefix.as_bytes(), &suffix.0].concat();
        name.truncate(name.len().saturating_sub(R::KEY_TAIL_BYTES));
        String::from_utf8(name)
            .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned())
    }

    fn page<R: Named, T>(
        &self,
        state: &LockerState,
        locker_records: Key<OfLockers, R>,
        item: impl Fn(String, R) -> T,
    ) -> Result<Browsed<T>> {
        let prefix = self.prefix.as_bytes();
        let records = locker_records.bytes(prefix);
        let mut page = Browsed { items: Vec::new(), prefixes: Vec::new(), next: None };
        let mut from = self.from.as_slice().max(prefix).to_vec();
        let mut last_listed: Option<Suffix> = None;
        // The records that follow a rolled-up name are skipped, so scans start short and grow.
        let mut stride = if self.delimiter.is_empty() { self.limit + 1 } else { 2 };
        'scan: while let Some(start) = from.strip_prefix(prefix) {
            // One record more than fits shows whether another page follows.
            let wanted = stride.min(self.limit + 1 - page.items.len() - page.prefixes.len());
            let found = state.scan(&records, start, wanted)?;
            let next_scan = found.get(wanted - 1).map(|(last, _)| [prefix, &last.0, &[0]].concat());
            for (suffix, record) in found {
                if page.items.len() + page.prefixes.len() == self.limit {
                    let last = last_listed.map(|last| self.name_in::<R>(&last));
                    page.next = last.map(|last| self.rolled_up(&last).unwrap_or(&last).to_owned());
                    return Ok(page);
                }
                let name = self.name_in::<R>(&suffix);
                last_listed = Some(suffix);
                if let Some(rolled) = self.rolled_up(&name) {
                    page.prefixes.push(rolled.to_owned());
                    from = [rolled.as_bytes(), &[PAST_ALL]].concat();
                    stride = 2;
                    continue 'scan;
                }
                page.items.push(item(name, record));
            }
            let Some(next_scan) = next_scan else { break };
            from = next_scan;
            stride *= 4;
        }
        Ok(page)
    }
}
