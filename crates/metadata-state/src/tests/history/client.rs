//! What a client does, in any locker. A view is `L`, `L@S` or `L@=V`.

use berth_types::attribute::AttributeEdit;
use berth_types::collection::MapEntry;
use berth_types::snapshot::{Difference, SnapshotInfo};

use super::*;
use crate::listing::pages;
use crate::object::attributes;
use crate::repair::walk;

/// In pieces of one byte, it has more extents than one change duplicates.
pub const LONG: [u8; 70] = [7; 70];
pub const ATTRIBUTE: &str = "mark";

pub fn subject_in(locker: &str, name: &str) -> Subject {
    Subject { locker: locker.into(), ..subject(name) }
}

/// The view of one version.
pub fn at(locker: &str, version: VersionId) -> String {
    format!("{locker}@={version}")
}

/// Lockers and time.
impl World {
    pub fn versioned() -> Self {
        let mut world = Self::new();
        world.set_versioning("l", Versioning::On).unwrap();
        world
    }

    pub fn create_locker(&mut self, name: &str, options: LockerOptions) {
        let create = change::CreateLocker { name: name.into(), options };
        let input = Some(LeaderInput::DefaultReplicas(1));
        self.change_with::<LockerInfo>(create.into(), input).unwrap();
    }

    pub fn update_locker(&mut self, name: &str, options: LockerOptions) -> Result<LockerInfo> {
        self.change(change::UpdateLocker { name: name.into(), options }.into())
    }

    pub fn set_versioning(&mut self, locker: &str, versioning: Versioning) -> Result<LockerInfo> {
        self.update_locker(locker, LockerOptions::new().versioning(versioning))
    }

    pub fn delete_locker(&mut self, name: &str) -> Result<()> {
        self.change(change::DeleteLocker { name: name.into(), force: true }.into())
    }

    /// Runs one command's worth of the jobs that are due, and says whether there were any.
    pub fn collect_once(&mut self) -> bool {
        let any_due = jobs::any_due(self.state().cluster()).unwrap();
        self.act::<()>(Action::Collect).unwrap();
        any_due
    }

    /// Runs all the jobs that are due, under the checker.
    pub fn run_jobs(&mut self) {
        while self.collect_once() {
            invariants::assert_hold(&self.records, "between steps of the jobs");
        }
    }

    /// Lets time pass on both clocks.
    pub fn wait(&mut self, ms: u64) {
        for _ in 0..ms / 500 {
            self.unix_ms += 500;
            self.pass(500);
        }
    }

    /// All that repair's walk meets.
    pub fn walk(&self) -> Vec<OwnedPiece> {
        let mut progress = Walk::default();
        let mut pieces = Vec::new();
        while !progress.ended {
            pieces.extend(walk::next_page(self.state().lockers(), &mut progress).unwrap());
        }
        pieces
    }
}

/// Changes to objects and lists.
impl World {
    pub fn store_for(&mut self, locker: &str, bytes: &[u8], piece_bytes: usize) -> Vec<Written> {
        let id = self.locker(locker).id;
        let known = self.other_leases.remove(&id);
        let own = (self.lease, self.taken);
        (self.lease, self.taken) = known.unwrap_or_else(|| (self.new_lease(locker, &[DISK]), 0));
        let pieces = self.store_in_pieces(bytes, piece_bytes);
        self.other_leases.insert(id, (self.lease, self.taken));
        (self.lease, self.taken) = own;
        pieces
    }

    pub fn commit_to(&mut self, subject: Subject, pieces: Vec<Written>) -> Result<ObjectInfo> {
        let attributes = Attributes::new();
        self.change(
            change::Put { subject, draft: None, pieces, attributes, s3: None, schema: None }.into(),
        )
    }

    pub fn put_in(&mut self, locker: &str, name: &str, bytes: &[u8]) -> Result<ObjectInfo> {
        let pieces = self.store_for(locker, bytes, 8);
        self.commit_to(subject_in(locker, name), pieces)
    }

    pub fn put_long(&mut self, locker: &str, name: &str) -> Result<ObjectInfo> {
        let pieces = self.store_for(locker, &LONG, 1);
        self.commit_to(subject_in(locker, name), pieces)
    }

    pub fn splice_in(
        &mut self,
        locker: &str,
        name: &str,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Result<ObjectInfo> {
        let pieces = self.store_for(locker, bytes, 8);
        let splice = change::Splice { subject: subject_in(locker, name), offset, pieces };
        self.change::<(u64, ObjectInfo)>(splice.into()).map(|(_, info)| info)
    }

    pub fn truncate_in(&mut self, locker: &str, name: &str, size: u64) -> Result<ObjectInfo> {
        self.change(change::Truncate { subject: subject_in(locker, name), size }.into())
    }

    pub fn delete_in(&mut self, locker: &str, name: &str) -> Result<()> {
        self.change(change::Delete { subject: subject_in(locker, name) }.into())
    }

    pub fn set_attribute(&mut self, locker: &str, name: &str, value: u8) -> Result<()> {
        self.mark(Target::Object(locker.into(), name.into()), value)
    }

    pub fn mark(&mut self, target: Target, value: u8) -> Result<()> {
        let edit =
            AttributeEdit { remove: Vec::new(), set: Attributes::new().with(ATTRIBUTE, [value]) };
        self.change(change::EditAttributes { target, edit }.into())
    }

    /// Each end is a view and a name.
    pub fn copy(&mut self, from: (&str, &str), to: (&str, &str)) -> Result<Option<ObjectInfo>> {
        let source = subject_in(from.0, from.1);
        let target = subject_in(to.0, to.1);
        self.change(change::CopyObject { source, target, labels: None, lock: None }.into())
    }

    pub fn move_object(
        &mut self,
        from: (&str, &str),
        to: (&str, &str),
    ) -> Result<Option<ObjectInfo>> {
        let source = subject_in(from.0, from.1);
        let target = subject_in(to.0, to.1);
        self.change(change::MoveObject { source, target, token: None }.into())
    }

    pub fn ensure_collection(&mut self, locker: &str, kind: CollectionKind, name: &str) {
        let name = CollectionName { locker: locker.into(), kind, name: name.into() };
        self.change::<(CollectionInfo, bool)>(change::GetOrCreateCollection { name }.into())
            .unwrap();
    }

    pub fn destroy_collection(
        &mut self,
        locker: &str,
        kind: CollectionKind,
        name: &str,
    ) -> Result<()> {
        let name = CollectionName { locker: locker.into(), kind, name: name.into() };
        self.change(change::DestroyCollection { name }.into())
    }

    pub fn add_members(
        &mut self,
        locker: &str,
        list: &str,
        names: &[impl ToString],
    ) -> Result<u64> {
        self.ensure_collection(locker, CollectionKind::List, list);
        let objects = names.iter().map(ToString::to_string).collect();
        self.change(change::ListInsert { locker: locker.into(), list: list.into(), objects }.into())
    }
}

/// Changes to versions and snapshots.
impl World {
    pub fn delete_version(&mut self, locker: &str, name: &str, version: VersionId) -> Result<()> {
        let subject = subject_in(locker, name);
        let delete = change::DeleteVersion { subject, version, bypass_governance: false };
        self.change::<bool>(delete.into()).map(drop)
    }

    pub fn set_lock(
        &mut self,
        locker: &str,
        name: &str,
        version: Option<VersionId>,
        edit: LockEdit,
    ) -> Result<ObjectInfo> {
        self.change(
            change::SetLock { locker: locker.into(), name: name.into(), version, edit }.into(),
        )
    }

    /// Retains the current version for so long from now.
    pub fn retain(
        &mut self,
        locker: &str,
        name: &str,
        mode: RetentionMode,
        ms: u64,
    ) -> Result<ObjectInfo> {
        let retention = Some(Retention::new(mode, self.unix_ms + ms));
        self.set_lock(
            locker,
            name,
            None,
            LockEdit::Retention { retention, bypass_governance: false },
        )
    }

    pub fn take_snapshot(&mut self, locker: &str, name: &str) -> Result<SnapshotInfo> {
        self.change(change::CreateSnapshot { locker: locker.into(), name: name.into() }.into())
    }

    pub fn delete_snapshot(&mut self, locker: &str, name: &str) -> Result<()> {
        self.change(change::DeleteSnapshot { locker: locker.into(), name: name.into() }.into())
    }

    pub fn restore_snapshot(&mut self, locker: &str, name: &str) -> Result<()> {
        self.change(change::RestoreSnapshot { locker: locker.into(), name: name.into() }.into())
    }

    pub fn clone_locker(
        &mut self,
        source: &str,
        name: &str,
        options: LockerOptions,
    ) -> Result<LockerInfo> {
        self.change(
            change::CloneLocker { source: source.into(), name: name.into(), options }.into(),
        )
    }
}

/// Reads. Listings go in pages of two, so that most have several.
impl World {
    pub fn get_in(&mut self, view: &str, name: &str) -> Result<Vec<u8>> {
        self.read_in(view, name, &self.open_in(view, name)?)
    }

    pub fn mark_of(&self, target: Target) -> Option<u8> {
        let all = attributes::get(self.state().lockers(), &Caller::Admin, target).unwrap();
        all.get(&ATTRIBUTE.into()).map(|value| value[0])
    }

    pub fn page<T: Decodable>(&self, request: &query::List) -> Result<Page<T>> {
        let state = self.state();
        let page = pages::list(state.lockers(), &Caller::Admin, request.clone(), |it| it.info())?;
        decode(&encode(&page))
    }

    fn all_pages<T: Decodable>(&self, listing: impl Into<Listing>) -> Vec<T> {
        let mut request = query::List { listing: listing.into(), cursor: None, limit: 2 };
        let mut items = Vec::new();
        loop {
            let page = self.page(&request).unwrap();
            items.extend(page.items);
            request.cursor = page.next;
            if request.cursor.is_none() {
                return items;
            }
        }
    }

    pub fn names(&self, view: &str, prefix: &str) -> Vec<String> {
        let objects = listing::Objects { locker: view.into(), prefix: prefix.into(), after: None };
        self.all_pages::<ObjectInfo>(objects).into_iter().map(|info| info.name).collect()
    }

    pub fn versions(&self, locker: &str, prefix: &str) -> Vec<ObjectVersion> {
        self.all_pages(listing::Versions { locker: locker.into(), prefix: prefix.into() })
    }

    /// The ids of the versions with this prefix, the newest of a name first.
    pub fn version_ids(&self, locker: &str, prefix: &str) -> Vec<VersionId> {
        self.versions(locker, prefix).iter().map(|version| version.id).collect()
    }

    pub fn snapshots(&self, locker: &str) -> Vec<SnapshotInfo> {
        self.all_pages(listing::Snapshots { locker: locker.into() })
    }

    pub fn diff(&self, from: &str, to: &str) -> Vec<(ItemKind, String, ChangeKind)> {
        let all =
            self.all_pages::<Difference>(listing::Differences { from: from.into(), to: to.into() });
        all.into_iter().map(|found| (found.item, found.name, found.change)).collect()
    }

    pub fn collections(&self, view: &str, kind: CollectionKind) -> Vec<CollectionInfo> {
        self.all_pages(listing::Collections { locker: view.into(), kind })
    }

    pub fn members(&self, view: &str, list: &str) -> Vec<String> {
        let members = listing::Members { locker: view.into(), list: list.into(), filter: None };
        self.all_pages::<ObjectInfo>(members).into_iter().map(|info| info.name).collect()
    }

    pub fn entries(&self, view: &str, map: &str) -> BTreeMap<String, String> {
        let all =
            self.all_pages::<MapEntry>(listing::Entries { locker: view.into(), map: map.into() });
        all.into_iter().map(|entry| (entry.key, entry.list)).collect()
    }
}
