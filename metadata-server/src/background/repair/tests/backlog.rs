//! How many records it takes to find all the work, when there is much more than a queue holds.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;

use berth_auth::receipt::{Fingerprint, Receipt};
use berth_consensus::View;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::record::{
    Action, Answer, Command, LeaderInput, PLACEMENT_PIECES, Plan, Principal, Walk,
};
use berth_metadata_state::repair::walk;
use berth_metadata_state::{State, apply};
use berth_protocol::metadata::{Change, SessionTerms, Ticket, change};
use berth_protocol::write::{Subject, Written};
use berth_types::attribute::Attributes;
use berth_types::codec::decode;
use berth_types::id::LeaseId;
use berth_types::locker::LockerOptions;
use berth_types::object::Condition;
use berth_types::version::FormatVersion;
use bytes::Bytes;
use minicbor::bytes::ByteVec;

use super::super::findings::Findings;
use super::super::rules::Rules;
use super::super::survey::Survey;
use super::*;

const OBJECTS: u64 = 3000;
const QUEUE_JOBS: usize = 50;
/// Object `n` is on the disks of row `n % 3`. The loss of disks 0 and 1 leaves them one, two and
/// three copies.
const PLACEMENTS: [[u64; 3]; 3] = [[0, 1, 2], [1, 2, 3], [2, 3, 4]];

/// The state's records, and how many have been read by scans.
#[derive(Default)]
struct Records {
    map: BTreeMap<Vec<u8>, Bytes>,
    read: Cell<u64>,
}

impl View for Records {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        View::get(&self.map, key)
    }

    fn scan(&self, from: &[u8], to: &[u8], limit: usize) -> io::Result<Vec<(Bytes, Bytes)>> {
        let records = View::scan(&self.map, from, to, limit)?;
        self.read.set(self.read.get() + records.len() as u64);
        Ok(records)
    }
}

impl Records {
    fn act(&mut self, action: Action) -> ByteVec {
        let command = Command { unix_ms: 1, read_ms: 1000, action }.to_bytes(FormatVersion::NEWEST);
        decode::<Answer>(&apply(&mut self.map, &command).unwrap()).unwrap().unwrap()
    }

    fn change(
        &mut self,
        ticket: &mut Ticket,
        change: Change,
        input: Option<LeaderInput>,
    ) -> ByteVec {
        ticket.sequence += 1;
        self.act(Action::Change {
            principal: Principal::Admin,
            ticket: *ticket,
            change,
            input,
            origin: None,
            narrowing: None,
        })
    }

    /// One locker with [`OBJECTS`] objects of one piece each.
    fn filled() -> (Self, LockerId) {
        let mut records = Self::default();
        let terms: SessionTerms =
            decode(&records.act(Action::OpenSession(Principal::Admin))).unwrap();
        let mut ticket = Ticket { session: terms.id, slot: 0, sequence: 0 };
        let create = change::CreateLocker { name: "l".into(), options: LockerOptions::new() };
        records.change(&mut ticket, create.into(), Some(LeaderInput::DefaultReplicas(3)));
        let locker = lockers::all(State::open(&records).unwrap().cluster()).unwrap()[0].id;

        let mut lease = LeaseId(0);
        for number in 0..OBJECTS {
            let row = number % 3;
            let index = number / 3 % PLACEMENT_PIECES;
            if row == 0 && index == 0 {
                let placements = PLACEMENTS.map(|disks| disks.map(DiskId).to_vec()).to_vec();
                let plan = Plan {
                    replicas: 3,
                    stripe_bytes: 64,
                    placements,
                    placement_epoch: 0,
                    coding: None,
                };
                let open = change::OpenLease { locker: "l".into(), object: None };
                let input = Some(LeaderInput::Placement(locker, plan));
                lease = decode(&records.change(&mut ticket, open.into(), input)).unwrap();
            }
            let id = PieceId(lease.0 + row * PLACEMENT_PIECES + index);
            let receipt = |disk| Receipt { disk: DiskId(disk), mac: vec![] };
            let written = Written {
                piece: Fingerprint { id, len: 1, crc: 0 },
                receipts: PLACEMENTS[row as usize].map(receipt).to_vec(),
                plain: None,
                group: None,
                encrypted_crc: None,
                shards: None,
            };
            let name = format!("{number:04}");
            let put = change::Put {
                subject: Subject { locker: "l".into(), name, condition: Condition::Always },
                draft: None,
                pieces: vec![written],
                attributes: Attributes::new(),
                s3: None,
                schema: None,
            };
            records.change(&mut ticket, put.into(), None);
        }
        (records, locker)
    }
}

#[test]
fn forty_queues_of_lost_pieces_cost_three_reads_of_each_record_and_the_fewest_copies_go_first() {
    let (records, locker) = Records::filled();
    let state = State::open(&records).unwrap();
    let mut fleet = fleet(&[Gone, Gone, Up, Up, Up, Up]);
    fleet.disks.values_mut().for_each(|holder| holder.free_bytes = 1 << 20);
    records.read.set(0);

    let mut survey = Survey::new(fleet, Rules::of_one(locker, rule(3, 6)), QUEUE_JOBS);
    let mut position = Walk::default();
    while !position.ended {
        let page = walk::next_page(state.lockers(), &mut position).unwrap();
        survey.add(page, &position);
    }
    assert_eq!(survey.found.short_pieces, 2000);
    assert!(survey.needs_confirming());

    let mut jobs = Vec::new();
    while !survey.backlog.is_done() {
        let before = jobs.len();
        while let Some(batch) = survey.backlog.next_batch() {
            jobs.extend(batch);
        }
        // A queue may pass its length by one page, of which a third is its own.
        assert!(jobs.len() - before <= 2 * (QUEUE_JOBS + 86), "too many jobs were in memory");
        while let Some(page) = survey.backlog.read_page(&state).unwrap() {
            survey.backlog.refill(page);
        }
    }
    assert!(records.read.get() <= 3 * OBJECTS, "{} records were read", records.read.get());
    assert_eq!(jobs.iter().sum::<Findings>(), survey.found);
    assert_eq!(jobs.iter().map(|job| job.owned.piece.id).collect::<BTreeSet<_>>().len(), 2000);
    assert!(jobs.is_sorted_by_key(|job| job.verdict.copies));
}
