//! Pages of listings. A cursor is a key, so a page costs the same wherever it is.

use berth_protocol::metadata::listing;
use berth_protocol::metadata::{Cursor, Listing, Page};
use berth_types::Result;
use berth_types::codec::Decodable;
use berth_types::limits::{NAME_MAX_BYTES, PAGE_MAX_ITEMS, check_count};
use berth_types::locker::LockerInfo;
use minicbor::bytes::ByteVec;

use super::access::{Caller, LOOKERS};
use super::store::{Key, Suffix};
use super::{Locker, State, answer, table};

impl State<'_> {
    /// An encoded page.
    pub fn list(
        &self,
        caller: &Caller,
        listing: Listing,
        cursor: Cursor,
        limit: u32,
        shown: impl Fn(Locker) -> LockerInfo,
    ) -> Result<ByteVec> {
        let limit = (limit as usize).clamp(1, PAGE_MAX_ITEMS);
        let from = cursor.as_ref().map_or(&[][..], |cursor| cursor);
        Ok(match listing {
            Listing::Lockers(listing::Lockers) => {
                let Page { items, next } = self.lockers_of(caller, from, limit)?;
                answer(Page { items: items.into_iter().map(shown).collect(), next })
            }
            Listing::Keys(listing::Keys) => {
                caller.require_admin("list keys")?;
                // A key may have 256 grants, so fewer fit in a frame.
                let info = |_, id| self.key_info(id);
                answer(self.page(&table::key_ids(), from, limit.min(100), info)?)
            }
            Listing::Objects(listing::Objects { locker, prefix, after }) => {
                let locker = self.enter(caller, &locker, LOOKERS)?;
                check_count("bytes in a prefix", prefix.len(), NAME_MAX_BYTES)?;
                let after = after.unwrap_or_default();
                let past_after = match after.strip_prefix(&prefix) {
                    Some(rest) => [rest.as_bytes(), &[0]].concat(),
                    None if after < prefix => Vec::new(),
                    // No UTF-8 holds this byte.
                    None => vec![u8::MAX],
                };
                let objects = table::objects(locker.id).bytes(&prefix);
                answer(self.page(&objects, from.max(&past_after), limit, |rest, object| {
                    Ok(object.info(prefix.clone() + &rest.text()))
                })?)
            }
            Listing::Collections(listing::Collections { locker, kind }) => {
                let collections =
                    table::collections(self.enter(caller, &locker, LOOKERS)?.id, kind);
                answer(self.page(&collections, from, limit, |_, collection| Ok(collection.info))?)
            }
            Listing::Members(listing::Members { locker, list, filter }) => {
                answer(self.members(caller, &locker, &list, filter.as_ref(), cursor, limit)?)
            }
            Listing::Functions(listing::Functions) => answer(match self.functions_locker()? {
                Some(locker) => {
                    let mut page =
                        self.page(&table::objects(locker.id), from, limit, |name, object| {
                            self.function_info(&name.text(), &object)
                        })?;
                    if let Some(lockers) = self.granted_lockers(caller)? {
                        let shown = |tenant: &str| {
                            lockers.iter().any(|own| own.info.tenant() == Some(tenant))
                        };
                        page.items.retain(|function| function.tenant.as_deref().is_none_or(shown));
                    }
                    page
                }
                None => Page { items: Vec::new(), next: None },
            }),
            Listing::Entries(listing::Entries { locker, map }) => {
                answer(self.entries(caller, &locker, &map, cursor, limit)?)
            }
        })
    }

    fn page<R: Decodable, T>(
        &self,
        prefix: &Key<R>,
        from: &[u8],
        limit: usize,
        item: impl Fn(Suffix, R) -> Result<T>,
    ) -> Result<Page<T>> {
        let records = self.store.scan(prefix, from, limit)?;
        let next = records.get(limit - 1).map(|(last, _)| last.next().into());
        let items = records.into_iter().map(|(suffix, record)| item(suffix, record));
        Ok(Page { items: items.collect::<Result<_>>()?, next })
    }

    /// The lockers that a key names, or `None` if it reaches all.
    fn granted_lockers(&self, caller: &Caller) -> Result<Option<Vec<Locker>>> {
        let Caller::Key(key) = caller else { return Ok(None) };
        let ids: Option<Vec<_>> = key.grants.iter().map(|(id, _)| *id).collect();
        let existing = |id| self.locker_by_id(id).transpose();
        ids.map(|ids| ids.into_iter().filter_map(existing).collect()).transpose()
    }

    /// A key's lockers come from its grants: filtering a scan would show others in its cursors.
    fn lockers_of(&self, caller: &Caller, from: &[u8], limit: usize) -> Result<Page<Locker>> {
        let Some(mut items) = self.granted_lockers(caller)? else {
            return self.page(&table::lockers(), from, limit, |_, locker| Ok(locker));
        };
        items.retain(|locker| locker.info.name.as_bytes() >= from);
        items.sort_by(|a, b| a.info.name.cmp(&b.info.name));
        items.dedup_by_key(|locker| locker.id);
        let next = items.get(limit).map(|locker| locker.info.name.clone().into_bytes().into());
        items.truncate(limit);
        Ok(Page { items, next })
    }
}
