//! Coded lockers: their settings, their commits, repair's changes to them, and what is freed.

use berth_auth::receipt::ShardSums;
use berth_types::erasure::{Erasure, Role};
use berth_types::reservation::Reservation;

use super::reservations::measure;
use super::*;
use crate::repair::orphans::References;
use crate::repair::walk;

const MB: u64 = 1_000_000;

fn scheme(text: &str) -> Erasure {
    text.parse().unwrap()
}

fn coding(text: &str) -> LockerOptions {
    LockerOptions::new().erasure(Some(scheme(text)))
}

/// The shards of 4+2 on the disks from 0 on.
fn shards(count: usize) -> Vec<Holding> {
    (0..count).map(|at| Holding::shard(DiskId(at as u64), scheme("4+2"), at)).collect()
}

fn record_of(held: Vec<Holding>) -> Option<Box<Shards>> {
    Some(Shards::new(scheme("4+2"), vec![0; 6], held).into())
}

impl World {
    /// With three nodes of two disks, which are numbered from 0 and good for 100 MB/s each.
    fn of_three_by_two() -> Self {
        let mut world = Self::new();
        (0..6).for_each(|id| world.add_disk(id, &(id / 2).to_string()));
        world
    }

    fn add_disk(&mut self, id: u64, node: &str) {
        let mut update = DiskUpdate { measure: measure(100), ..update(id, node) };
        update.entry.device = id.to_string();
        self.report(update);
    }

    fn create_with(
        &mut self,
        name: &str,
        options: LockerOptions,
        default_erasure: Option<Erasure>,
    ) -> Result<LockerInfo> {
        let reservable_iops = u64::MAX;
        let input = LeaderInput::Locker {
            default_replicas: 3,
            reservable_iops,
            data_key: None,
            default_erasure,
        };
        self.change_with(change::CreateLocker { name: name.into(), options }.into(), Some(input))
    }

    fn set_options(&mut self, name: &str, options: LockerOptions) -> Result<LockerInfo> {
        self.change(change::UpdateLocker { name: name.into(), options }.into())
    }

    /// Opens a lease whose coded pieces go to the first six disks, and need five of them.
    fn open_coded_lease(&mut self) {
        let disks = || (0..6).map(DiskId).collect();
        let placement = ShardPlacement { disks: disks(), quorum: 5, is_poorly_spread: false };
        let plan = Plan {
            placement_epoch: self.state().globals().placement_epoch,
            replicas: 1,
            stripe_bytes: 4 << 20,
            placements: vec![vec![DISK]; PLACEMENTS],
            coding: Some(Coding { scheme: scheme("4+2"), placements: vec![placement] }),
        };
        let input = Some(LeaderInput::Placement(self.locker("l").id, plan));
        let open = change::OpenLease { locker: "l".into(), object: None };
        self.lease = self.change_with(open.into(), input).unwrap();
        self.taken = 0;
    }

    /// The lease's piece at `index`, with receipts for its first shards.
    fn coded(&self, index: u64, receipts: usize) -> Written {
        let piece = Fingerprint { id: PieceId(self.lease.0 + index), len: 1 << 20, crc: 0 };
        let receipts =
            shards(receipts).into_iter().map(|it| Receipt { disk: it.disk, mac: vec![] });
        let sums = ShardSums { scheme: scheme("4+2"), crcs: vec![0; 6], mac: vec![] };
        Written { shards: Some(sums.into()), ..Written::new(piece, receipts.collect()) }
    }

    fn walked_first(&self) -> OwnedPiece {
        walk::next_page(self.state().lockers(), &mut Walk::default()).unwrap().remove(0)
    }

    /// Whether a disk has been told to free what it holds of `piece`.
    fn has_order_for(&self, Holding { disk, role }: Holding, piece: PieceId) -> bool {
        let orders = free_orders::pending(self.state().cluster(), disk).unwrap();
        orders.iter().flat_map(|order| &order.pieces).any(|ids| ids.contains(&role.id_of(piece).0))
    }

    fn begin_recode(&mut self, targets: Vec<Holding>) -> OwnedPiece {
        let begin = Action::BeginRecode(vec![(self.walked_first(), targets)]);
        assert!(self.act::<Vec<Option<Piece>>>(begin).unwrap()[0].is_some());
        self.walked_first()
    }

    /// Says whether the first piece went from its one replica to these shards.
    fn end_conversion(&mut self, held: Vec<Holding>, written: Vec<Holding>) -> bool {
        let outcome = RecodeOutcome {
            owned: self.walked_first(),
            disks: vec![],
            shards: record_of(held),
            written,
            dropped: vec![Holding::whole(DISK)],
        };
        let is_recorded = self.act::<Vec<bool>>(Action::EndRecode(vec![outcome])).unwrap()[0];
        invariants::assert_hold(&self.records, "after a conversion");
        is_recorded
    }
}

#[test]
fn a_scheme_that_the_nodes_cannot_carry_is_refused_with_those_that_they_can() {
    let mut world = World::of_three_by_two();
    let refusal = world.create_with("a", coding("5+2"), None).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::TooFewDisks);
    assert!(refusal.to_string().contains("4+2 (1.50x, survives 2 disks or 1 node)"), "{refusal}");
    assert!(world.find_locker("a").is_err());

    world.create_with("a", coding("4+2"), None).unwrap();
    let new = LockerOptions::new;
    let cold = new().cold_erasure(Some(scheme("8+2")));
    for options in
        [new().tier(Some(Tier::Hdd)), new().replicas(2), new().stripe_bytes(252 << 10), cold]
    {
        assert!(world.set_options("a", options.clone()).is_err(), "{options:?}");
    }
    let refusal = world.create_with("b", coding("1+5"), None).unwrap_err();
    assert!(refusal.to_string().contains("16Mi of parity"), "{refusal}");
    let drain = change::DrainDisk { disk: "5".into(), drain: true };
    assert!(world.change::<()>(drain.into()).unwrap_err().to_string().contains("coded 4+2"));
    assert_eq!(world.set_options("a", new().erasure(None).replicas(2)).unwrap().erasure, None);
}

#[test]
fn the_default_scheme_is_for_a_locker_that_names_no_redundancy() {
    let mut world = World::of_three_by_two();
    let default = Some(scheme("4+2"));
    let new = LockerOptions::new;
    let mut create = |name, options| world.create_with(name, options, default).unwrap().erasure;
    assert_eq!(create("a", new()), default);
    assert_eq!(create("b", new().replicas(2)), None);
    assert_eq!(create("c", new().erasure(None)), None);
    assert_eq!(create(berth_types::function::FUNCTIONS_LOCKER, new()), None);
}

#[test]
fn small_pieces_get_a_replica_more_with_each_node_until_they_survive_as_much() {
    let mut world = World::of_three_by_two();
    assert_eq!(world.create_with("a", coding("3+3"), None).unwrap().replicas, 3);
    for (disk, node) in [(10, "d"), (11, "e")] {
        world.add_disk(disk, node);
        assert_eq!(world.locker("a").settings.replicas, 4);
    }
}

#[test]
fn twice_as_much_can_be_reserved_at_4_2_as_with_three_replicas() {
    let mut world = World::of_three_by_two();
    let asking = |options: LockerOptions, megabytes| {
        options.reservation(Some(Reservation::Bandwidth(megabytes * MB)))
    };
    let replicas = || LockerOptions::new().replicas(3);
    assert!(world.create_with("a", asking(replicas(), 201), None).is_err());
    world.create_with("a", asking(replicas(), 200), None).unwrap();
    assert!(world.set_options("a", asking(coding("4+2"), 401)).is_err());
    world.set_options("a", asking(coding("4+2"), 400)).unwrap();
    invariants::assert_hold(&world.records, "with all slots booked");

    // Small requests are replicated, so 100 MB/s of them take what 200 MB/s of shards would.
    let iops = Some(100 * MB / 4096);
    assert!(world.set_options("a", asking(coding("4+2"), 201).iops(iops)).is_err());
    world.set_options("a", asking(coding("4+2"), 199).iops(iops)).unwrap();
    invariants::assert_hold(&world.records, "with both floors");

    world.act::<()>(Action::OutOfService(vec![DiskId(0), DiskId(1)])).unwrap();
    assert!(world.locker("a").degraded.unwrap().contains("4+2 needs 6 disks"));
    invariants::assert_hold(&world.records, "with a node down");
}

#[test]
fn a_coded_piece_is_committed_only_with_its_quorum_and_under_an_id_for_shards() {
    let mut world = World::of_three_by_two();
    world.open_coded_lease();
    let first = HALF_PLACEMENT_PIECES;
    let as_replicas = Written { shards: None, ..world.coded(first, 6) };
    for refused in [world.coded(first, 4), world.coded(0, 6), as_replicas] {
        assert_eq!(world.commit("o", None, vec![refused]).unwrap_err().kind(), ErrorKind::Invalid);
    }
    world.commit("o", None, vec![world.coded(first, 6)]).unwrap();
    assert!(!world.state().globals().has_repair_notes());
    world.commit("p", None, vec![world.coded(first + 1, 5)]).unwrap();
    assert!(world.state().globals().has_repair_notes());
    invariants::assert_hold(&world.records, "with coded pieces");
}

#[test]
fn every_shard_that_may_have_been_written_is_freed_and_none_in_use() {
    let mut world = World::of_three_by_two();
    world.open_coded_lease();
    let [kept, replaced, unused] = [0, 1, 2].map(|at| world.coded(HALF_PLACEMENT_PIECES + at, 5));
    let ids = [&kept, &replaced, &unused].map(|written| written.piece.id);
    world.commit("o", None, vec![replaced]).unwrap();
    world.commit("o", None, vec![kept]).unwrap();
    world.change::<()>(change::CloseLease { lease: world.lease }.into()).unwrap();
    world.pass(2 * READ_MS);
    for shard in shards(6) {
        assert_eq!(ids.map(|id| world.has_order_for(shard, id)), [false, true, true]);
    }
}

#[test]
fn replicas_are_dropped_only_for_all_the_shards_and_after_their_reads() {
    let mut world = World::of_three_by_two();
    world.put("o", b"bytes").unwrap();
    let id = world.walked_first().piece.id;
    assert!(!world.end_conversion(shards(6), shards(6)), "the shards were never noted");
    world.begin_recode(shards(6));
    assert!(!world.end_conversion(shards(5), shards(5)), "a shard is missing");
    assert!(!world.end_conversion(shards(6), shards(5)), "a shard was not written");
    assert!(world.end_conversion(shards(6), shards(6)));

    let piece = world.walked_first().piece;
    assert_eq!(Vec::from_iter(piece.possible_holdings()), shards(6));
    assert!(piece.drop_due(Holding::whole(DISK)).is_some());
    world.pass(READ_MS / 2);
    assert!(world.disk.contains_key(&id));
    world.pass(READ_MS);
    assert!(!world.disk.contains_key(&id));
}

#[test]
fn the_shards_of_a_conversion_that_is_cut_short_go_with_their_piece() {
    let mut world = World::of_three_by_two();
    world.put("o", b"bytes").unwrap();
    let id = world.begin_recode(shards(6)).piece.id;
    world.put("o", b"other").unwrap();
    world.pass(2 * READ_MS);
    assert!(shards(6).into_iter().all(|shard| world.has_order_for(shard, id)));
}

#[test]
fn a_shard_is_an_orphan_exactly_if_its_piece_is() {
    let mut world = World::of_three_by_two();
    world.put("o", b"bytes").unwrap();
    let backup = world.records.clone();
    world.open_lease();
    let lost = PieceId(world.lease.0);
    world.replace_with_backup(backup);
    let mut references = References::default();
    while references.gather(&world.state()).unwrap() {}
    let next = PieceId(world.state().globals().last_piece_block + LEASE_PIECES);
    for role in Role::all() {
        let is_known = |piece| references.contains(role.id_of(piece).0);
        assert_eq!([world.walked_first().piece.id, lost, next].map(is_known), [true, false, true]);
    }
}

#[test]
fn a_long_read_follows_a_partly_overwritten_piece_to_its_shards() {
    let mut world = World::of_three_by_two();
    world.open_coded_lease();
    let pieces = world.store_in_pieces(&[1; 1 << 20], 1 << 20);
    world.commit("o", None, pieces).unwrap();
    let (_, point) = world.open("o").unwrap();
    world.splice("o", Some(100), b"new").unwrap();
    world.begin_recode(shards(6));
    assert!(world.end_conversion(shards(6), shards(6)));

    let found = loop {
        match world.locate("l", "o", 100..103, Some(point)).unwrap() {
            Lookup::Hold(hold) => world.act::<()>(hold.into()).unwrap(),
            Lookup::Found(found) => break found,
        }
    };
    assert_eq!(Vec::from_iter(found.extents[0].piece.holdings()), shards(6));
    // A merge would take away the only record that says where the piece is.
    assert_eq!(world.merge("o").unwrap_err().kind(), ErrorKind::Busy);
}
