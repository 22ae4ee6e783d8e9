//! A history in which every kind of command takes effect. It has refusals too: a session remembers
//! them, so even their words are part of the state.

use berth_protocol::metadata::change;
use berth_protocol::write::RowSplice;
use berth_types::attribute::{AttributeEdit, Target};
use berth_types::collection::MemberAction;
use berth_types::function::{Call, FUNCTIONS_LOCKER, Scope, Trigger};
use berth_types::key::{Grant, Permission};
use berth_types::s3::{Digest, Labels};
use berth_types::table::RowGroupSummary;
use minicbor::Decode;

use super::super::reservations::measure;
use super::super::tables::group;
use super::*;
use crate::cluster::scrubs;
use crate::locker::objects;
use crate::repair::walk;

pub(super) fn of_every_command(version: FormatVersion) -> World {
    let mut world = World::founded_at(version);
    let mut backed_up = World::founded_at(version);
    backed_up.put("restored", &[1; 400]).unwrap();
    world.restore(&backed_up).unwrap();
    world.disk = backed_up.disk;
    world.open_session();
    world.report(DiskUpdate { measure: measure(100), ..update(DISK.0, "n") });
    for chapter in [objects, collections, uploads_and_tables, keys, functions, disks, repair] {
        world.open_lease();
        chapter(&mut world);
        world.done(Change::CloseLease(change::CloseLease { lease: world.lease }));
        world.pass(500);
    }
    world.done(Change::DeleteLocker(change::DeleteLocker { name: "l".into(), force: true }));
    world.did(Action::CloseSession(Principal::Admin, world.ticket.session));
    world.pass(6 * READ_MS);
    world
}

/// An answer of any type.
struct Ignored;

impl<'b, C> Decode<'b, C> for Ignored {
    fn decode(
        decoder: &mut minicbor::Decoder<'b>,
        _: &mut C,
    ) -> Result<Self, minicbor::decode::Error> {
        decoder.skip().map(|()| Self)
    }
}

impl World {
    #[track_caller]
    fn did(&mut self, action: Action) {
        self.act::<Ignored>(action).unwrap();
    }

    #[track_caller]
    fn done(&mut self, change: Change) {
        self.change::<Ignored>(change).unwrap();
    }

    #[track_caller]
    fn chosen(&mut self, change: Change, input: LeaderInput) {
        self.change_with::<Ignored>(change, Some(input)).unwrap();
    }

    #[track_caller]
    fn refused(&mut self, change: Change) {
        assert!(self.change::<Ignored>(change).is_err());
    }

    fn extent_map(&self, name: &str) -> ExtentMapId {
        objects::existing(self.state().lockers(), &self.locker("l"), name).unwrap().extent_map.id
    }

    fn first_piece(&self) -> OwnedPiece {
        walk::next_page(self.state().lockers(), &mut Walk::default()).unwrap().remove(0)
    }
}

fn edit() -> AttributeEdit {
    AttributeEdit { remove: vec!["gone".into()], set: Attributes::new().with("owner", "ana") }
}

fn objects(world: &mut World) {
    world.put("small", b"small").unwrap();
    world.put("large", &[2; 500]).unwrap();
    world.splice("large", Some(70), &[3; 20]).unwrap();
    world.splice("large", Some(900), &[4; 10]).unwrap();
    world.done(Change::Truncate(change::Truncate { subject: subject("large"), size: 300 }));
    let replaced = world.extent_map("large");
    world.put("large", &[5; 400]).unwrap();
    world.did(Action::Hold(replaced));

    for keeps in [true, false] {
        let pieces = world.store(&[6; 200]);
        let stage =
            Change::Stage(change::Stage { subject: subject("staged"), draft: None, pieces });
        let draft: ExtentMapId = world.change(stage).unwrap();
        match keeps {
            true => _ = world.commit("staged", Some(draft), Vec::new()).unwrap(),
            false => world.done(Change::Abandon(change::Abandon { draft })),
        }
    }

    (0..9).for_each(|byte| _ = world.splice("log", None, &[byte; 3]).unwrap());
    let target = MergeTarget { locker: world.locker("l").id, name: "log".into() };
    world.did(Action::BeginMerging(target.clone()));
    world.merge("log").unwrap();
    world.did(Action::EndMerging(target));

    world.done(Change::GetOrCreate(change::GetOrCreate {
        locker: "l".into(),
        name: "empty".into(),
    }));
    world.done(Change::Delete(change::Delete { subject: subject("restored") }));
    world.refused(Change::Delete(change::Delete { subject: subject("restored") }));
    world.refused(Change::Delete(change::Delete {
        subject: Subject { condition: Condition::Version(1), ..subject("small") },
    }));
    world.refused(Change::DeleteLocker(change::DeleteLocker { name: "l".into(), force: false }));
    for target in
        [Target::Root, Target::Locker("l".into()), Target::Object("l".into(), "small".into())]
    {
        world.done(Change::EditAttributes(change::EditAttributes { target, edit: edit() }));
    }

    let quota = |bytes| LockerOptions::new().quota_bytes(bytes);
    world.done(Change::UpdateLocker(change::UpdateLocker {
        name: "l".into(),
        options: quota(Some(1)),
    }));
    assert!(world.put("over", b"the quota").is_err());
    world.done(Change::UpdateLocker(change::UpdateLocker {
        name: "l".into(),
        options: quota(None),
    }));
}

fn collections(world: &mut World) {
    let named = |kind, name: &str| CollectionName { locker: "l".into(), kind, name: name.into() };
    let locker = || "l".to_owned();
    let list = || "list".to_owned();
    world.done(Change::GetOrCreateCollection(change::GetOrCreateCollection {
        name: named(CollectionKind::List, "list"),
    }));
    world.done(Change::GetOrCreateCollection(change::GetOrCreateCollection {
        name: named(CollectionKind::Map, "map"),
    }));
    let objects = ["small", "empty", "staged"].map(String::from).to_vec();
    world.done(Change::ListInsert(change::ListInsert { locker: locker(), list: list(), objects }));
    world.refused(Change::ListInsert(change::ListInsert {
        locker: locker(),
        list: list(),
        objects: vec!["none".into()],
    }));
    world.done(Change::ListRemove(change::ListRemove {
        locker: locker(),
        list: list(),
        objects: vec!["small".into()],
    }));
    for action in [MemberAction::Edit(edit()), MemberAction::Delete, MemberAction::Remove] {
        world.done(Change::EachMember(change::EachMember {
            locker: locker(),
            list: list(),
            action,
            cursor: None,
        }));
    }
    for list in [Some(list()), None] {
        world.done(Change::MapSet(change::MapSet {
            locker: locker(),
            map: "map".into(),
            key: "key".into(),
            list,
        }));
    }
    world.done(Change::DestroyCollection(change::DestroyCollection {
        name: named(CollectionKind::List, "list"),
    }));
}

fn uploads_and_tables(world: &mut World) {
    let upload = world.begin("a");
    let parts = [1, 2].map(|number| world.part(upload, number, &[7; 200]).unwrap());
    world.complete(upload, &parts).unwrap().unwrap();
    let aborted = world.begin("a");
    world.part(aborted, 1, b"part").unwrap();
    world.done(Change::AbortUpload(change::AbortUpload { subject: subject("a"), upload: aborted }));
    world.refused(Change::AbortUpload(change::AbortUpload {
        subject: subject("a"),
        upload: aborted,
    }));

    let pairs = || vec![("name".to_owned(), "value".to_owned())];
    let digest = Digest { md5: [8; 16], checksums: Vec::new(), upload: None };
    let s3 = Some((Labels { headers: pairs(), tags: pairs(), ..Labels::default() }, digest));
    let pieces = world.store(b"by S3");
    let attributes = edit().set;
    world.done(Change::Put(change::Put {
        subject: subject("s3"),
        draft: None,
        pieces,
        attributes,
        s3,
        schema: None,
    }));
    world.done(Change::Relabel(change::Relabel {
        subject: subject("a"),
        headers: Some(pairs()),
        tags: Some(pairs()),
    }));

    let first_group = PieceId(world.lease.0 + world.taken + 1);
    world.put_table(&[Some(RowGroupSummary::default()), Some(group(3, 20))]).unwrap();
    for replaces in [None, Some((0, vec![first_group]))] {
        let splice =
            RowSplice { table: world.extent_map("t"), updates: replaces.is_some(), replaces };
        let pieces = world.store_groups(&[Some(group(3, 10))]);
        world.done(Change::SpliceRows(change::SpliceRows {
            subject: subject("t"),
            splice,
            pieces,
        }));
    }
    world.refused(Change::Truncate(change::Truncate { subject: subject("t"), size: 1 }));
}

fn keys(world: &mut World) {
    let grants = vec![Grant::locker("l", [Permission::Read])];
    world.chosen(
        Change::CreateKey(change::CreateKey { name: "reader".into(), grants }),
        LeaderInput::KeyId("BK1".into()),
    );
    let principal = Principal::Key("BK1".into());
    let terms: SessionTerms = world.act(Action::OpenSession(principal.clone())).unwrap();
    let ticket = Ticket { session: terms.id, slot: 0, sequence: 1 };
    let change = Change::Delete(change::Delete { subject: subject("small") });
    let denied = world.act::<()>(Action::Change {
        principal,
        ticket,
        change,
        input: None,
        origin: None,
        narrowing: None,
    });
    assert_eq!(denied.unwrap_err().kind(), ErrorKind::Denied);
    world.done(Change::RevokeKey(change::RevokeKey { name_or_id: "reader".into() }));
    world.done(Change::RotateCapabilityKey(change::RotateCapabilityKey));
}

fn functions(world: &mut World) {
    world.done(Change::Trust(change::Trust { name: "signer".into(), key: Some([9; 32].into()) }));
    let create = Change::CreateLocker(change::CreateLocker {
        name: FUNCTIONS_LOCKER.into(),
        options: LockerOptions::new(),
    });
    world.chosen(create, LeaderInput::DefaultReplicas(1));
    for hash in [[1; 32], [2; 32]] {
        let subject = Subject { locker: FUNCTIONS_LOCKER.into(), ..subject("upper") };
        let pieces = Vec::new();
        let attributes = Attributes::new();
        let put = Change::Put(change::Put {
            subject,
            draft: None,
            pieces,
            attributes,
            s3: None,
            schema: None,
        });
        let signer = Some([9; 32].into());
        let code =
            Code { hash: hash.into(), scope: Scope::Object, signer, limits: Default::default() };
        world.chosen(put, LeaderInput::Code(code));
    }
    let every_minute = Trigger::Every(std::time::Duration::from_secs(60));
    let locker = || Target::Locker("l".into());
    for (target, name, trigger, built_in) in [
        (locker(), "upper", Trigger::Read, None),
        (locker(), "zstd", Trigger::Write, Some(Scope::Piece)),
        (Target::Root, "upper", every_minute, None),
    ] {
        let attached =
            Attached { call: Call::new(name).arg("-x").into(), trigger, built_in, sealed: None };
        let attach = Change::Attach(change::Attach { target, calls: Vec::new(), alone: false });
        world.chosen(attach, LeaderInput::Attached(vec![attached]));
    }
    world.done(Change::CloseLease(change::CloseLease { lease: world.lease }));
    world.open_lease();
    let output = Ok(b"output".to_vec().into());
    world.did(Action::Monitored(vec![(DISK, ("upper".into(), output))]));
    world.done(Change::Detach(change::Detach { target: locker(), function: "zstd".into() }));
    world.refused(Change::Detach(change::Detach { target: locker(), function: "zstd".into() }));
    world.done(Change::Trust(change::Trust { name: "signer".into(), key: None }));
}

fn disks(world: &mut World) {
    for id in 1..=4 {
        world.report(DiskUpdate { measure: measure(90 + id), ..update(id, &id.to_string()) });
    }
    world.did(Action::Filled(vec![DiskId(1), DiskId(2)]));
    world.reserve("reserved", 70).unwrap();
    world.reserve("also-reserved", 61).unwrap();
    assert!(world.reserve("greedy", 100).is_err());
    world.done(Change::MeasureDisk(change::MeasureDisk { disk: DiskId(1).to_string() }));
    for drains in [true, false] {
        world.done(Change::DrainDisk(change::DrainDisk {
            disk: DiskId(3).to_string(),
            drain: drains,
        }));
    }
    world.refused(Change::ForgetDisk(change::ForgetDisk { disk: DiskId(4).to_string() }));
    world.did(Action::OutOfService(vec![DiskId(4)]));
    world.done(Change::ForgetDisk(change::ForgetDisk { disk: DiskId(4).to_string() }));
}

fn repair(world: &mut World) {
    let owned = world.first_piece();
    world.did(Action::Damaged(vec![(owned.clone(), DISK)]));
    world.did(Action::BeginRepair(vec![(owned, vec![DiskId(1)])]));
    let owned = world.first_piece();
    world.did(Action::EndRepair(vec![RepairOutcome {
        owned,
        copied: vec![DiskId(1)],
        dropped: vec![DISK],
    }]));
    world.report(DiskUpdate { damaged: vec![PieceId(1 << 60)], ..update(DISK.0, "n") });
    world.did(Action::ForgetDamage(vec![(DISK, PieceId(1 << 60))]));

    world.did(Action::StartPeriodicScrub);
    let scrub: u64 =
        world.change(Change::StartScrub(change::StartScrub { free_orphans: true })).unwrap();
    world.did(Action::FreeOrphans { scrub, disk: DISK, pieces: vec![PieceId(1 << 60)] });
    let mut scrub = scrubs::latest(world.state().cluster()).unwrap();
    walk::next_page(world.state().lockers(), &mut scrub.walk).unwrap();
    scrub.report.running = false;
    world.did(Action::Scrubbed(scrub.into()));
}
