//! Repair's decisions, with no disk and no Raft.

mod backlog;
mod plan;
mod progress;
mod shards;
mod zones;

use berth_metadata_state::record::{DiskState, OwnedPiece, Piece};
use berth_types::id::{ClusterTime, DiskId, LockerId, PieceId};
use berth_types::locker::Tier;

use super::Presence::{self, Away, Gone, Up};
use super::fleet::{Fleet, Holder};
use super::job::Job;
use super::rules::Rule;

/// Disk `n` is alone on its node.
fn fleet(presences: &[Presence]) -> Fleet {
    let holder = |(n, presence): (u64, &Presence)| {
        let node = n.to_string();
        let presence = *presence;
        let settled = ClusterTime(100);
        (
            DiskId(n),
            Holder {
                node,
                zone: None,
                tier: Tier::Ssd,
                state: DiskState::Serving,
                presence,
                is_slow: false,
                settled,
                capacity_bytes: 1000,
                used_bytes: 0,
                free_bytes: 1000,
            },
        )
    };
    Fleet { disks: (0..).zip(presences).map(holder).collect(), ..Fleet::default() }
}

fn piece(disks: &[u64]) -> Piece {
    let disks = disks.iter().copied().map(DiskId).collect();
    Piece {
        id: PieceId(1),
        len: 10,
        crc: 0,
        disks,
        absent: vec![],
        dropped: None,
        writable_until: ClusterTime(0),
        encoded: None,
        row_group: None,
        reference: None,
        encrypted_crc: None,
        tier: None,
        shards: None,
        loose_shards: None,
    }
}

fn rule(replicas: usize, zones: usize) -> Rule {
    Rule { replicas, zones, tier: None, booked: vec![], ..Rule::default() }
}

/// Plans for `piece`, and counts the outcome in the disks' figures.
fn judge(fleet: &mut Fleet, piece: &Piece, rule: &Rule) -> Job {
    let owned = OwnedPiece {
        locker: LockerId(2),
        name: String::new(),
        offset: 0,
        piece: piece.clone(),
        storage: None,
        is_shared: None,
        is_row_group: None,
    };
    let job = fleet.plan(owned, rule);
    fleet.count_planned(&job);
    job
}

/// The targets and the surplus.
fn moves(job: &Job) -> [Vec<u64>; 2] {
    let ids = |disks: &[DiskId]| disks.iter().map(|disk| disk.0).collect();
    [ids(&job.verdict.targets), ids(&job.verdict.surplus)]
}
