//! The calls on one list.

use berth_protocol::Request;
use berth_protocol::metadata::{Change, change, listing};
use berth_types::Result;
use berth_types::attribute::{AttributeEdit, AttributeKey, Attributes, Filter, Target};
use berth_types::collection::{CollectionName, MemberAction};
use berth_types::limits::PAGE_MAX_ITEMS;
use berth_types::object::ObjectInfo;

use super::collection::collection;
use crate::{Attachments, Pages};

collection! {
    /// Objects of one locker in the order of their insertion, each at most once, from
    /// [`Locker::list`](crate::Locker::list). Deleting an object takes it out of every list.
    ///
    /// A call on many members works in atomic steps of at most 1,000. If one fails, those before
    /// it stand, and the call can be repeated.
    List
}

impl List {
    /// Adds objects, which must exist, at the end. Returns how many were not members before; those
    /// that were keep their places.
    pub async fn insert(&self, objects: impl IntoIterator<Item: Into<String>>) -> Result<u64> {
        self.in_steps(objects, |locker, list, objects| change::ListInsert { locker, list, objects })
            .await
    }

    /// Takes objects out, without deleting them. Returns how many were members.
    pub async fn remove(&self, objects: impl IntoIterator<Item: Into<String>>) -> Result<u64> {
        self.in_steps(objects, |locker, list, objects| change::ListRemove { locker, list, objects })
            .await
    }

    /// The functions attached to it, which apply to its members.
    pub fn attachments(&self) -> Attachments {
        Attachments::new(self.cluster.clone(), Target::Collection(self.name.clone()))
    }

    /// Its members, in order.
    pub fn members(&self) -> Pages<ObjectInfo> {
        self.listing(None)
    }

    /// The members whose attributes pass `filter`, in order. The read-only pages count too.
    pub fn query(&self, filter: Filter) -> Pages<ObjectInfo> {
        self.listing(Some(filter))
    }

    /// Takes every member out, without deleting any. Returns how many there were.
    pub async fn clear(&self) -> Result<u64> {
        self.each(MemberAction::Remove).await
    }

    /// Deletes every member object. Returns how many there were.
    pub async fn delete_members(&self) -> Result<u64> {
        self.each(MemberAction::Delete).await
    }

    /// Removes some attributes of every member, and then sets some. Returns how many it reached.
    pub async fn edit_members(
        &self,
        remove: impl IntoIterator<Item = AttributeKey>,
        set: Attributes,
    ) -> Result<u64> {
        self.each(MemberAction::Edit(AttributeEdit { remove: remove.into_iter().collect(), set }))
            .await
    }

    fn listing(&self, filter: Option<Filter>) -> Pages<ObjectInfo> {
        let CollectionName { locker, name: list, .. } = self.name.clone();
        Pages::new(self.cluster.clone(), listing::Members { locker, list, filter })
    }

    async fn in_steps<C: Request<Response = u64> + Into<Change> + Clone>(
        &self,
        objects: impl IntoIterator<Item: Into<String>>,
        change: fn(String, String, Vec<String>) -> C,
    ) -> Result<u64> {
        let mut objects = objects.into_iter();
        let mut total = 0;
        loop {
            let step: Vec<String> = objects.by_ref().take(PAGE_MAX_ITEMS).map(Into::into).collect();
            let last = step.len() < PAGE_MAX_ITEMS;
            let CollectionName { locker, name, .. } = self.name.clone();
            total += self.cluster.change(change(locker, name, step)).await?;
            if last {
                return Ok(total);
            }
        }
    }

    async fn each(&self, action: MemberAction) -> Result<u64> {
        let mut total = 0;
        let mut cursor = None;
        loop {
            let CollectionName { locker, name: list, .. } = self.name.clone();
            let change = change::EachMember { locker, list, action: action.clone(), cursor };
            let (count, next) = self.cluster.change(change).await?;
            total += count;
            if next.is_none() {
                return Ok(total);
            }
            cursor = next;
        }
    }
}
