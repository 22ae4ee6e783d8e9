//! The native API's listings: of lockers, keys, objects, collections, their contents and functions.

use berth_protocol::Request;
use berth_protocol::metadata::{Listing, Page, query};
use berth_types::Result;
use berth_types::codec::{self, Decodable};
use berth_types::function::FunctionInfo;
use berth_types::limits::PAGE_MAX_ITEMS;
use berth_types::locker::LockerInfo;
use minicbor::encode::{self, Write};
use minicbor::{Encode, Encoder};

use super::{by_prefix, versions};
use crate::cluster::access::{self, Caller, MAY_LOOK};
use crate::cluster::{ClusterState, keys, lockers};
use crate::collection::{lists, maps};
use crate::function::catalog;
use crate::keyspace::{KEY_IDS, Key, LOCKERS, OBJECTS, SNAPSHOTS, Suffix};
use crate::locker::view::View;
use crate::locker::{LockerState, collections};
use crate::record::{Collection, Locker, Snapshot};
use crate::snapshot::diff;

/// A key may have 256 grants, so few keys fit in one answer.
const PAGE_MAX_KEYS: usize = 100;

/// One item of a page, encoded already. Its type depends on the listing.
pub struct Item(Box<[u8]>);

impl<C> Encode<C> for Item {
    fn encode<W: Write>(
        &self,
        encoder: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), encode::Error<W::Error>> {
        encoder.writer_mut().write_all(&self.0).map_err(encode::Error::write)
    }
}

/// The most items that a page of `request` looks at.
pub fn limit(request: &query::List) -> usize {
    let most = if let Listing::Keys(_) = request.listing { PAGE_MAX_KEYS } else { PAGE_MAX_ITEMS };
    (request.limit as usize).clamp(1, most)
}

/// A page. `show_locker` adds what only the leader knows of a locker.
pub fn list(
    state: &LockerState,
    caller: &Caller,
    request: query::List,
    show_locker: impl Fn(Locker) -> LockerInfo,
) -> Result<Page<Item>> {
    let cluster = state.cluster();
    let limit = limit(&request);
    let query::List { listing, cursor, .. } = request;
    let from = cursor.as_ref().map_or(&[][..], |cursor| cursor);
    match listing {
        Listing::Lockers(r) => respond(r, |_| {
            let Page { items, next } = lockers_of(cluster, caller, from, limit)?;
            Ok(Page { items: items.into_iter().map(show_locker).collect(), next })
        }),
        Listing::Keys(r) => respond(r, |_| {
            caller.require_admin("list keys")?;
            let info = |_, id| keys::info(cluster, id);
            page(cluster, &KEY_IDS.all(), from, limit, info)
        }),
        Listing::Collections(r) => respond(r, |r| {
            let view = View::authorize(state, caller, &r.locker, MAY_LOOK)?;
            let found =
                view.scan(state, &collections::of_kind(view.locker.id, r.kind), from, limit)?;
            let next = found.get(limit - 1).map(|(last, _)| last.next().into());
            let items = found.into_iter().filter_map(|(_, found)| found.map(Collection::into_info));
            Ok(Page { items: items.collect(), next })
        }),
        Listing::Objects(r) => {
            respond(r, |r| by_prefix::list_objects(state, caller, r, from, limit))
        }
        Listing::Members(r) => respond(r, |r| lists::members(state, caller, r, cursor, limit)),
        Listing::Entries(r) => respond(r, |r| maps::entries(state, caller, r, cursor, limit)),
        Listing::Versions(r) => respond(r, |r| versions::page(state, caller, r, from, limit)),
        Listing::Differences(r) => respond(r, |r| diff::page(state, caller, r, from, limit)),
        Listing::Snapshots(r) => respond(r, |r| {
            let locker = access::authorize_locker(cluster, caller, &r.locker, MAY_LOOK)?;
            let info = |_, snapshot: Snapshot| Ok(snapshot.into_info());
            let mut page = page(cluster, &SNAPSHOTS.key(locker.id), from, limit, info)?;
            // One that is only there to fill a clone has no name.
            page.items.retain(|snapshot| !snapshot.name.is_empty());
            Ok(page)
        }),
        Listing::Functions(r) => respond(r, |_| functions_of(state, caller, from, limit)),
    }
}

/// Encodes a page's items, which must be of the type that the listing names.
fn respond<L: Request>(
    listing: L,
    handle: impl FnOnce(L) -> Result<Page<L::Response>>,
) -> Result<Page<Item>> {
    let Page { items, next } = handle(listing)?;
    let encoded = |item| Item(codec::encode(item).as_slice().into());
    Ok(Page { items: items.iter().map(encoded).collect(), next })
}

/// A page of the records under `prefix`, each made into an item.
fn page<O, R: Decodable, T>(
    cluster: &ClusterState,
    prefix: &Key<O, R>,
    from: &[u8],
    limit: usize,
    item: impl Fn(Suffix, R) -> Result<T>,
) -> Result<Page<T>> {
    let records = cluster.records().scan(prefix, from, limit)?;
    let next = records.get(limit - 1).map(|(last, _)| last.next().into());
    let items = records.into_iter().map(|(suffix, record)| item(suffix, record));
    Ok(Page { items: items.collect::<Result<_>>()?, next })
}

/// The lockers that a key's grants name, or `None` if it reaches all.
fn granted_lockers(cluster: &ClusterState, caller: &Caller) -> Result<Option<Vec<Locker>>> {
    let Some(key) = caller.key() else { return Ok(None) };
    let ids: Option<Vec<_>> = key.all_grants().map(|(id, _)| id).collect();
    let existing = |id| lockers::by_id(cluster, id).transpose();
    ids.map(|ids| ids.into_iter().filter_map(existing).collect()).transpose()
}

/// A key's lockers come from its grants. A filtered scan would show others' names in its cursors.
fn lockers_of(
    cluster: &ClusterState,
    caller: &Caller,
    from: &[u8],
    limit: usize,
) -> Result<Page<Locker>> {
    let Some(mut items) = granted_lockers(cluster, caller)? else {
        return page(cluster, &LOCKERS.all(), from, limit, |_, locker| Ok(locker));
    };
    items.retain(|locker| locker.name.as_bytes() >= from);
    items.sort_by(|a, b| a.name.cmp(&b.name));
    items.dedup_by_key(|locker| locker.id);
    let next = items.get(limit).map(|locker| locker.name.clone().into_bytes().into());
    items.truncate(limit);
    Ok(Page { items, next })
}

/// A key sees the functions that are everybody's, and those of its lockers' tenants.
fn functions_of(
    state: &LockerState,
    caller: &Caller,
    from: &[u8],
    limit: usize,
) -> Result<Page<FunctionInfo>> {
    let cluster = state.cluster();
    let Some(locker) = lockers::of_functions(cluster)? else {
        return Ok(Page { items: Vec::new(), next: None });
    };
    let info = |name: Suffix, object| catalog::info(state, &name.text(), &object);
    let mut page = page(cluster, &OBJECTS.key(locker.id), from, limit, info)?;
    if let Some(granted) = granted_lockers(cluster, caller)? {
        let is_own = |tenant: &str| granted.iter().any(|locker| locker.tenant() == Some(tenant));
        page.items.retain(|function| function.tenant.as_deref().is_none_or(is_own));
    }
    Ok(page)
}
