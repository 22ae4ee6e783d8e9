//! Row groups as a client that lies would describe them.

use berth_protocol::metadata::change;
use berth_protocol::write::RowSplice;
use berth_types::table::{RowGroupSummary, Schema, TableLayout};

use super::*;
use crate::locker::objects;

pub(super) fn group(rows: u32, plain_len: u32) -> RowGroupSummary {
    RowGroupSummary { rows, plain: Some((plain_len, 0)), ..RowGroupSummary::default() }
}

impl World {
    /// Pieces of 8 bytes.
    pub(super) fn store_groups(&mut self, groups: &[Option<RowGroupSummary>]) -> Vec<Written> {
        let store = |group: &Option<RowGroupSummary>| Written {
            group: group.clone().map(Box::new),
            ..self.store(&[0; 8]).remove(0)
        };
        groups.iter().map(store).collect()
    }

    pub(super) fn put_table(&mut self, groups: &[Option<RowGroupSummary>]) -> Result<ObjectInfo> {
        let schema = Some(Box::new(Schema { layout: TableLayout::Csm, fields: Vec::new() }));
        let subject = subject("t");
        let pieces = self.store_groups(groups);
        let attributes = Attributes::new();
        self.change(Change::Put(change::Put {
            subject,
            draft: None,
            pieces,
            attributes,
            s3: None,
            schema,
        }))
    }
}

#[test]
fn a_table_that_would_escape_its_quota_or_its_limits_is_refused() {
    let mut world = World::new();
    let head = Some(RowGroupSummary::default());
    for groups in [
        vec![],
        vec![head.clone(), None],
        vec![head.clone(), Some(group(1, 7))],
        vec![head.clone(), Some(group(1, 65))],
        vec![head.clone(), Some(group(u32::MAX, 8))],
        vec![Some(group(1, 8)), head.clone()],
        vec![Some(RowGroupSummary { shape: vec![0], ..RowGroupSummary::default() })],
        vec![head.clone(); 65],
    ] {
        assert_eq!(world.put_table(&groups).unwrap_err().kind(), ErrorKind::Invalid, "{groups:?}");
    }
    let pieces = world.store_groups(&[Some(group(1, 8))]);
    assert_eq!(world.commit("plain", None, pieces).unwrap_err().kind(), ErrorKind::Invalid);
    let info = world.put_table(&[head, Some(group(3, 20))]).unwrap();
    assert_eq!((info.size, info.records), (28, Some(3)));
}

#[test]
fn an_update_must_name_the_pieces_that_are_there_and_keep_their_records() {
    let mut world = World::new();
    let first = PieceId(world.lease.0 + world.taken);
    world.put_table(&[Some(group(3, 8)), Some(group(3, 8))]).unwrap();
    let locker = world.locker("l");
    let table = objects::existing(world.state().lockers(), &locker, "t").unwrap().extent_map.id;
    let mut update = |at: u64, rows: u32| {
        let splice = RowSplice { table, replaces: Some((at, vec![first])), updates: true };
        let pieces = world.store_groups(&[Some(group(rows, 10))]);
        let change =
            Change::SpliceRows(change::SpliceRows { subject: subject("t"), splice, pieces });
        world.change(change).map(|info: ObjectInfo| info.size).map_err(|error| error.kind())
    };
    assert_eq!([1, 3, u64::MAX].map(|at| update(at, 3)), [Err(ErrorKind::Busy); 3]);
    assert_eq!([2, 4].map(|rows| update(0, rows)), [Err(ErrorKind::Invalid); 2]);
    assert_eq!([update(0, 3), update(0, 3)], [Ok(18), Err(ErrorKind::Busy)]);
}
