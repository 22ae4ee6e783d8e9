//! The stage of a fill that copies or restores the lists and maps.

use berth_types::Result;
use berth_types::id::CollectionId;

use super::{Filler, PAGE_KEYS};
use crate::collection::lifecycle;
use crate::keyspace::{ATTACHMENTS, COLLECTIONS, CONTENTS};
use crate::locker::kept::Keeper;
use crate::locker::{LockerState, collections};
use crate::record::{Collection, ContentsCopy};
use crate::snapshot::diff;

impl Filler<'_> {
    /// A collection that differs is destroyed, and made anew under another id. Lists come before
    /// maps, so a map that loses an entry that way is still to come.
    pub(super) fn next_collection(&mut self, state: &mut LockerState) -> Result<bool> {
        let next = self.next_keys(state, &COLLECTIONS.key(self.source.locker.id), 1)?.pop();
        let Some((suffix, wanted)) = next else { return Ok(true) };
        self.fill.from = suffix.next().into();
        let current = state.get(&COLLECTIONS.key(self.target.id).bytes(&suffix.0))?;
        if let (Some(wanted), Some(current)) = (&wanted, &current)
            && diff::is_same_collection(wanted, current)
        {
            return Ok(false);
        }

        // Attached functions are no part of a snapshot, so a list keeps those that it has now.
        let present = state.get(&COLLECTIONS.key(self.source.locker.id).bytes(&suffix.0))?;
        let attached = present.map(|list| state.get(&ATTACHMENTS.key(list.id.0))).transpose()?;
        if let Some(current) = current {
            lifecycle::remove(state, &mut self.target, current)?;
        }
        let Some(mut collection) = wanted else { return Ok(false) };

        let source = collection.id;
        collection.id = CollectionId(state.seam().next_serial());
        collection.summary.len = 0;
        collection.in_maps.clear();
        collection.attached_bytes = None;
        lifecycle::add(state, &mut self.target, &collection)?;
        if let Some(attached) = attached.flatten() {
            state.put(ATTACHMENTS.key(collection.id.0), &attached);
            collections::note_attachments(state, self.target.id, collection.id)?;
        }
        let from = Vec::new().into();
        self.fill.contents =
            Some(ContentsCopy { collection: suffix.0.to_vec().into(), source, from });
        Ok(false)
    }

    pub(super) fn next_contents(
        &mut self,
        state: &mut LockerState,
        mut copy: ContentsCopy,
    ) -> Result<()> {
        let page = self.source.scan(state, &CONTENTS.key(copy.source), &copy.from, PAGE_KEYS)?;
        if page.is_empty() {
            return Ok(());
        }
        let key = COLLECTIONS.key(self.target.id).bytes(&*copy.collection);
        let mut collection: Collection = state.referred(&key)?;
        let keeper = Keeper::of(&self.target);
        for (place, name) in page {
            copy.from = place.next().into();
            self.work += 1;
            if let Some(name) = name {
                collections::insert_at(state, keeper, &collection, &place, &name)?;
                collection.summary.len += 1;
            }
            if !self.may_go_on(state) {
                break;
            }
        }
        self.fill.contents = Some(copy);
        collections::save(state, keeper, &collection)
    }
}
