//! The state machine alone, against a model of its disks and of sparse objects.

mod corruptions;
mod history;
mod iops;
mod keys;
mod kinds;
mod layers;
mod lifecycle;
mod listing;
mod long_reads;
mod max_objects;
mod multipart;
mod overhead;
mod random;
mod recorded;
mod repair;
mod reservations;
mod restore;
mod shards;
mod steps;
mod tables;
mod versions;
mod weighted;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;

use berth_auth::receipt::{Fingerprint, Receipt};
use berth_protocol::metadata::{Change, SessionTerms, Ticket, change, query};
use berth_protocol::read::Reading;
use berth_protocol::write::{Subject, Written};
use berth_types::attribute::Attributes;
use berth_types::codec::{Decodable, Encodable, decode, encode};
use berth_types::collection::{CollectionInfo, CollectionKind, CollectionName};
use berth_types::id::{DiskId, ExtentMapId, LeaseId, LockerId, PieceId, SessionId};
use berth_types::locker::{LockerInfo, LockerOptions, Tier};
use berth_types::object::{Condition, ObjectInfo, ReadPoint};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::cluster::access::{self, ANY_GRANT, Caller};
use crate::cluster::{free_orders, jobs, lockers};
use crate::object::merge;
use crate::object::read::{self, FoundExtents, Lookup};
use crate::record::*;
use crate::{State, apply, invariants};

const READ_MS: u64 = 1000;
const DISK: DiskId = DiskId(7);

/// One locker `l` with one replica, one client, and one disk that obeys at once.
struct World {
    records: BTreeMap<Vec<u8>, Bytes>,
    disk: BTreeMap<PieceId, Vec<u8>>,
    ticket: Ticket,
    lease: LeaseId,
    taken: u64,
    /// The session's leases in other lockers, and how many pieces each has had.
    other_leases: BTreeMap<LockerId, (LeaseId, u64)>,
    stamp: FormatVersion,
    /// The leader's wall clock.
    unix_ms: u64,
    /// Every command that has been applied.
    log: Vec<Vec<u8>>,
}

fn subject(name: &str) -> Subject {
    Subject { locker: "l".into(), name: name.into(), condition: Condition::Always }
}

/// A working disk on a node, host and device of this name.
fn update(id: u64, node: &str) -> DiskUpdate {
    let entry = StoredDiskEntry {
        id: DiskId(id),
        node: node.into(),
        zone: None,
        address: "n:1".into(),
        path: id.to_string(),
        tier: Tier::Ssd,
        capacity_bytes: 1,
        host: node.into(),
        device: node.into(),
        set_speed: None,
    };
    DiskUpdate {
        entry,
        freed: vec![],
        damaged: vec![],
        measure: None,
        in_service: true,
        speed_percent: 100,
        sustained: None,
    }
}

impl World {
    fn new() -> Self {
        Self::founded_at(FormatVersion::NEWEST)
    }

    fn founded_at(stamp: FormatVersion) -> Self {
        let ticket = Ticket { session: SessionId(0), slot: 0, sequence: 0 };
        let mut world = Self {
            records: BTreeMap::new(),
            disk: BTreeMap::new(),
            ticket,
            lease: LeaseId(0),
            taken: 0,
            other_leases: BTreeMap::new(),
            stamp,
            unix_ms: 1,
            log: Vec::new(),
        };
        world.open_session();
        let create = Change::CreateLocker(change::CreateLocker {
            name: "l".into(),
            options: LockerOptions::new(),
        });
        world.change_with::<LockerInfo>(create, Some(LeaderInput::DefaultReplicas(1))).unwrap();
        world.open_lease();
        world
    }

    fn state(&self) -> State<'_> {
        State::open(&self.records).unwrap()
    }

    fn find_locker(&self, name: &str) -> Result<Locker> {
        access::authorize_locker(self.state().cluster(), &Caller::Admin, name, ANY_GRANT)
    }

    fn locker(&self, name: &str) -> Locker {
        self.find_locker(name).unwrap()
    }

    fn act<T: Decodable>(&mut self, action: Action) -> Result<T> {
        let command =
            Command { unix_ms: self.unix_ms, read_ms: READ_MS, action }.to_bytes(self.stamp);
        let answer = apply(&mut self.records, &command).unwrap();
        self.log.push(command);
        decode(&decode::<Answer>(&answer).unwrap()?)
    }

    fn change_with<T: Decodable>(
        &mut self,
        change: Change,
        input: Option<LeaderInput>,
    ) -> Result<T> {
        self.ticket.sequence += 1;
        self.act(Action::Change {
            principal: Principal::Admin,
            ticket: self.ticket,
            change,
            input,
            origin: None,
            narrowing: None,
        })
    }

    fn change<T: Decodable>(&mut self, change: Change) -> Result<T> {
        self.change_with(change, None)
    }

    fn open_session(&mut self) {
        let terms: SessionTerms = self.act(Action::OpenSession(Principal::Admin)).unwrap();
        self.ticket.session = terms.id;
        self.other_leases.clear();
    }

    fn open_lease(&mut self) {
        self.open_lease_on(&[DISK]);
    }

    /// Opens a lease whose pieces all go to these disks.
    fn open_lease_on(&mut self, disks: &[DiskId]) {
        self.lease = self.new_lease("l", disks);
        self.taken = 0;
    }

    fn new_lease(&mut self, locker: &str, disks: &[DiskId]) -> LeaseId {
        let plan = Plan {
            placement_epoch: 0,
            replicas: disks.len() as u8,
            stripe_bytes: 64,
            placements: vec![disks.to_vec(); PLACEMENTS],
            coding: None,
        };
        let input = Some(LeaderInput::Placement(self.locker(locker).id, plan));
        let open = change::OpenLease { locker: locker.into(), object: None };
        self.change_with(open.into(), input).unwrap()
    }

    fn store(&mut self, bytes: &[u8]) -> Vec<Written> {
        self.store_in_pieces(bytes, 64)
    }

    fn store_in_pieces(&mut self, bytes: &[u8], piece_bytes: usize) -> Vec<Written> {
        let pieces = bytes.chunks(piece_bytes).map(|chunk| {
            let id = PieceId(self.lease.0 + self.taken);
            self.taken += 1;
            self.disk.insert(id, chunk.to_vec());
            let piece = Fingerprint { id, len: chunk.len() as u32, crc: 0 };
            Written {
                piece,
                receipts: vec![Receipt { disk: DISK, mac: vec![] }],
                plain: None,
                group: None,
                encrypted_crc: None,
                shards: None,
            }
        });
        pieces.collect()
    }

    fn commit(
        &mut self,
        name: &str,
        draft: Option<ExtentMapId>,
        pieces: Vec<Written>,
    ) -> Result<ObjectInfo> {
        self.change(Change::Put(change::Put {
            subject: subject(name),
            draft,
            pieces,
            attributes: Attributes::new(),
            s3: None,
            schema: None,
        }))
    }

    fn put(&mut self, name: &str, bytes: &[u8]) -> Result<ObjectInfo> {
        let pieces = self.store(bytes);
        self.commit(name, None, pieces)
    }

    fn splice(
        &mut self,
        name: &str,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Result<(u64, ObjectInfo)> {
        let pieces = self.store(bytes);
        self.change(Change::Splice(change::Splice { subject: subject(name), offset, pieces }))
    }

    fn next_order(&self) -> Option<berth_protocol::heartbeat::FreeOrder> {
        free_orders::pending(self.state().cluster(), DISK).unwrap().pop()
    }

    /// Lets time pass for a client that stays in touch.
    fn pass(&mut self, ms: u64) {
        for _ in 0..ms / 500 {
            _ = self.act::<()>(Action::RenewSession(Principal::Admin, self.ticket.session));
            self.act::<()>(Action::Tick(500)).unwrap();
            while jobs::any_due(self.state().cluster()).unwrap() {
                self.act::<()>(Action::Collect).unwrap();
            }
            while let Some(order) = self.next_order() {
                self.disk.retain(|id, _| !order.pieces.iter().any(|range| range.contains(&id.0)));
                let update = DiskUpdate { freed: vec![order.serial], ..update(DISK.0, "n") };
                self.act::<()>(Action::Disks(vec![update])).unwrap();
            }
        }
    }

    fn locate(
        &self,
        view: &str,
        name: &str,
        range: Range<u64>,
        resume: Option<ReadPoint>,
    ) -> Result<Lookup<FoundExtents>> {
        let request = query::Locate {
            locker: view.into(),
            name: name.into(),
            range,
            resume,
            reading: Reading::Decoded,
        };
        read::locate(self.state().lockers(), &Caller::Admin, &request)
    }

    fn open(&self, name: &str) -> Result<(ObjectInfo, ReadPoint)> {
        self.open_in("l", name)
    }

    fn open_in(&self, view: &str, name: &str) -> Result<(ObjectInfo, ReadPoint)> {
        match self.locate(view, name, 0..0, None)? {
            Lookup::Found(found) => Ok((found.info.unwrap(), found.point)),
            Lookup::Hold(_) => panic!("a new read was told to hold"),
        }
    }

    fn read(&mut self, name: &str, opened: &(ObjectInfo, ReadPoint)) -> Result<Vec<u8>> {
        self.read_in("l", name, opened)
    }

    fn read_in(
        &mut self,
        view: &str,
        name: &str,
        (info, point): &(ObjectInfo, ReadPoint),
    ) -> Result<Vec<u8>> {
        let mut bytes = vec![0; info.size as usize];
        let mut at = 0;
        while at < info.size {
            let lookup = self.locate(view, name, at..info.size, Some(*point));
            match lookup? {
                Lookup::Hold(hold) => self.act(hold.into())?,
                Lookup::Found(found) => {
                    for extent in found.extents {
                        assert!(!extent.piece.disks.is_empty(), "{extent:?} names no disk");
                        let source = &self.disk[&extent.piece.id][extent.piece_offset as usize..];
                        bytes[extent.offset as usize..extent.end() as usize]
                            .copy_from_slice(&source[..extent.len as usize]);
                    }
                    at = found.end;
                }
            }
        }
        Ok(bytes)
    }

    fn get(&mut self, name: &str) -> Result<Vec<u8>> {
        self.read(name, &self.open(name)?)
    }

    /// Plays the leader and the disk in merging an object's first contiguous extents.
    fn merge(&mut self, name: &str) -> Result<()> {
        self.merge_in("l", name)
    }

    fn merge_in(&mut self, locker: &str, name: &str) -> Result<()> {
        let target = MergeTarget { locker: self.locker(locker).id, name: name.into() };
        let extents = merge::candidates(self.state().lockers(), &target, 0..u64::MAX, 9)?
            .map(|found| found.1);
        let extents = extents.unwrap_or_default();
        let Some(run) = extents.chunk_by(|a, b| a.end() == b.offset).next() else { return Ok(()) };
        let reserved: ReservedPiece = self.act(Action::ReservePiece(vec![DISK]))?;
        let part = |e: &Extent| {
            self.disk[&e.piece.id][e.piece_offset as usize..][..e.len as usize].to_vec()
        };
        let bytes: Vec<u8> = run.iter().flat_map(part).collect();
        let piece = Fingerprint { id: reserved.piece, len: bytes.len() as u32, crc: 0 };
        self.disk.insert(piece.id, bytes);
        let sources = run.iter().map(|e| (e.piece.id, e.piece_offset, e.len)).collect();
        let result = MergeResult {
            placement_epoch: 0,
            reserved,
            written: without_receipts(piece),
            disks: vec![DISK],
            offset: run[0].offset,
            sources,
        };
        self.act(Action::Merged(target, result))
    }

    /// Checks the invariants, deletes everything, and checks that nothing is left on the disk or in
    /// the state.
    fn assert_no_leak(mut self) {
        invariants::assert_hold(&self.records, "at the end of the test");
        for locker in lockers::all(self.state().cluster()).unwrap() {
            self.delete_locker(&locker.name).unwrap();
        }
        self.act::<()>(Action::CloseSession(Principal::Admin, self.ticket.session)).unwrap();
        self.pass(20 * READ_MS);
        assert_eq!(self.disk.len(), 0, "pieces leaked");
        self.assert_no_record_is_left();
    }

    /// Once the leader has looked at the notes for repair and for merging, only the globals and the
    /// disks are left.
    fn assert_no_record_is_left(&mut self) {
        self.take_repair_notes();
        let targets = merge::due(self.state().lockers(), &mut Vec::new()).unwrap();
        for target in targets {
            self.act::<Option<Range<u64>>>(Action::BeginMerging(target.clone())).unwrap();
            self.act::<()>(Action::EndMerging(target)).unwrap();
        }
        let tags: BTreeSet<_> = self.records.keys().map(|key| char::from(key[0])).collect();
        assert_eq!(String::from_iter(tags), "Gd", "records leaked");
    }
}

/// A merged piece. Its disks are named beside it.
fn without_receipts(piece: Fingerprint) -> Written {
    Written { piece, receipts: vec![], plain: None, group: None, encrypted_crc: None, shards: None }
}

#[test]
fn a_repeated_ticket_gets_the_first_answer_and_an_older_one_none() {
    let mut world = World::new();
    let append = Change::Splice(change::Splice {
        subject: subject("a"),
        offset: None,
        pieces: world.store(b"x"),
    });
    let first: (u64, ObjectInfo) = world.change(append.clone()).unwrap();
    world.ticket.sequence -= 1;
    assert_eq!(world.change(append), Ok(first));
    world.ticket.sequence -= 2;
    assert!(world.change::<()>(Change::Delete(change::Delete { subject: subject("a") })).is_err());
    assert_eq!(world.get("a").unwrap(), b"x");
}

#[test]
fn a_piece_is_committed_once_with_a_majority_and_under_an_open_lease() {
    let mut world = World::new();
    let pieces = world.store(b"x");
    let late = world.store(b"y");
    let unreceipted = vec![Written { receipts: vec![], ..pieces[0].clone() }];
    assert!(world.commit("a", None, unreceipted).is_err());
    world.commit("a", None, pieces.clone()).unwrap();
    assert!(world.commit("b", None, pieces).is_err());
    world.change::<()>(Change::CloseLease(change::CloseLease { lease: world.lease })).unwrap();
    assert_eq!(world.commit("b", None, late).unwrap_err().kind(), ErrorKind::Expired);
}

#[test]
fn a_refused_put_changes_nothing_but_the_remembered_answer_and_the_count_of_changes() {
    let mut world = World::new();
    let options = LockerOptions::new().quota_bytes(Some(500));
    world
        .change::<LockerInfo>(Change::UpdateLocker(change::UpdateLocker {
            name: "l".into(),
            options,
        }))
        .unwrap();
    world.put("a", &[1; 500]).unwrap();
    let others = |world: &World| {
        let mut globals = State::open(&world.records).unwrap().globals().clone();
        globals.last_change = None;
        let is_other = |key: &[u8]| ![b's', crate::keyspace::GLOBALS.tag].contains(&key[0]);
        let records = world.records.clone().into_iter().filter(|(key, _)| is_other(key));
        (encode(&globals), Vec::from_iter(records))
    };
    let before = others(&world);
    assert_eq!(world.put("a", &[2; 501]).unwrap_err().kind(), ErrorKind::QuotaExceeded);
    assert!(before == others(&world));
}

#[test]
fn replaced_pieces_outlive_their_capabilities_and_no_more() {
    let mut world = World::new();
    world.put("a", b"old").unwrap();
    world.put("a", b"new").unwrap();
    world.pass(READ_MS / 2);
    assert_eq!(world.disk.len(), 2);
    world.pass(READ_MS / 2);
    assert_eq!(world.disk.values().collect::<Vec<_>>(), [b"new"]);
}

#[test]
fn a_piece_that_is_written_again_after_it_was_freed_is_freed_again() {
    let mut world = World::new();
    world.put("a", b"x").unwrap();
    let held = world.disk.clone();
    world.change::<()>(Change::Delete(change::Delete { subject: subject("a") })).unwrap();
    world.pass(2 * READ_MS);
    assert!(world.disk.is_empty());
    world.disk = held;
    world.assert_no_leak();
}

#[test]
fn a_long_read_keeps_a_replaced_object_only_while_it_goes_on() {
    let mut world = World::new();
    world.put("a", &[1; 640]).unwrap();
    let opened = world.open("a").unwrap();
    world.splice("a", None, b"appended").unwrap();
    world.put("a", &[2; 640]).unwrap();
    for _ in 0..10 {
        world.pass(READ_MS / 2);
        assert_eq!(world.read("a", &opened).unwrap(), [1; 640]);
    }
    world.pass(2 * READ_MS);
    assert_eq!(world.read("a", &opened).unwrap_err().kind(), ErrorKind::Changed);
    assert_eq!(world.disk.len(), 10);
}

#[test]
fn growth_after_a_large_truncation_waits_and_then_reads_zeros() {
    let mut world = World::new();
    world.put("a", &[1; 64 * 1000]).unwrap();
    let resize = |size| Change::Truncate(change::Truncate { subject: subject("a"), size });
    world.change::<ObjectInfo>(resize(1)).unwrap();
    assert_eq!(world.change::<ObjectInfo>(resize(64_000)).unwrap_err().kind(), ErrorKind::Busy);
    world.pass(500);
    assert_eq!(world.change::<ObjectInfo>(resize(64_000)).unwrap().used_bytes, 1);
    assert_eq!(world.get("a").unwrap().iter().filter(|byte| **byte != 0).count(), 1);
    world.assert_no_leak();
}

#[test]
fn a_silent_clients_drafts_and_pieces_are_freed_and_cannot_be_committed() {
    let mut world = World::new();
    let pieces = world.store(&[1; 640]);
    let late = world.store(b"x");
    let draft = world
        .change(Change::Stage(change::Stage { subject: subject("a"), draft: None, pieces }))
        .unwrap();
    let silent = world.ticket.session;
    world.open_session();
    world.pass(10 * READ_MS);
    assert_eq!(world.disk.len(), 0);
    world.ticket.session = silent;
    assert_eq!(world.commit("a", Some(draft), late).unwrap_err().kind(), ErrorKind::SessionLost);
}

#[test]
fn a_deleted_locker_leaves_none_of_its_lists_and_maps() {
    let mut world = World::new();
    let objects: Vec<_> = (0..600).map(|number| number.to_string()).collect();
    objects.iter().for_each(|name| _ = world.put(name, b"x").unwrap());
    let locker = "l".to_owned();
    let name = "c".to_owned();
    for kind in CollectionKind::ALL.iter().copied() {
        let name = CollectionName { locker: locker.clone(), kind, name: name.clone() };
        world
            .change::<(CollectionInfo, bool)>(Change::GetOrCreateCollection(
                change::GetOrCreateCollection { name },
            ))
            .unwrap();
    }
    let insert = Change::ListInsert(change::ListInsert {
        locker: locker.clone(),
        list: name.clone(),
        objects,
    });
    assert_eq!(world.change(insert), Ok(600));
    let set = Change::MapSet(change::MapSet {
        locker,
        map: name.clone(),
        key: "k".into(),
        list: Some(name),
    });
    assert_eq!(world.change(set), Ok(None::<String>));
    world.assert_no_leak();
}
