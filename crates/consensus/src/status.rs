//! A member's view of the cluster.

use std::time::Duration;

use openraft::Instant;

use crate::audit::Audit;
use crate::types::{LogId, Metrics};
use crate::{Fenced, Volume};

const UP_WITHIN: Duration = Duration::from_secs(2);

/// What one member knows. An index is 0 until there is one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// This member's id.
    pub member_id: u64,
    /// The latest term that it has seen.
    pub term: u64,
    /// The address of the member that it takes for the leader.
    pub leader: Option<String>,
    /// Sorted by address, and empty until this member has joined.
    pub members: Vec<Member>,
    /// The last log entry that it has applied.
    pub applied_index: u64,
    /// The last log entry in its snapshot.
    pub snapshot_index: u64,
    /// The last log entry that it has discarded.
    pub purged_index: u64,
    /// The last log entry at which a majority had this member's checksum of the state.
    pub confirmed_index: u64,
    /// Its checksum and another member's differ, and no majority says which is right.
    pub disputed: bool,
    /// Why this member takes no part.
    pub fenced: Option<Fenced>,
}

/// One member of the cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Random, and stored with the member's data.
    pub id: u64,
    /// Two members share an address while one replaces the other.
    pub address: String,
    /// False while it catches up.
    pub voter: bool,
    /// On the leader, whether it answered in the last 2 s. A follower hears from no other
    /// follower, and reports only itself and its leader as up.
    pub up: bool,
    /// Why it takes no part, as far as this member has heard.
    pub fenced: Option<Fenced>,
    /// What it holds on its volume. A member of version 1 does not say.
    pub volume: Option<Volume>,
}

impl Status {
    pub(crate) fn new(metrics: &Metrics, own_address: &str, audit: &Audit) -> Self {
        let findings = audit.findings();
        let roster = &metrics.membership_config;
        let member = |(&id, node): (&u64, &openraft::BasicNode)| Member {
            id,
            // The only member of a cluster may move, as nobody has to find it.
            address: if id == metrics.id { own_address } else { &node.addr }.to_owned(),
            volume: if id == metrics.id { audit.own_volume() } else { audit.volume_of(id) },
            voter: roster.voter_ids().any(|voter| voter == id),
            up: answers_leader(metrics, id) || metrics.current_leader == Some(id),
            fenced: if audit.witness.has_caught(id) {
                Some(Fenced::OldCopy)
            } else {
                findings.fenced.get(&id).copied()
            },
        };
        let mut members: Vec<_> = roster.nodes().map(member).collect();
        members.iter_mut().for_each(|member| member.up &= member.fenced.is_none());
        members.sort_by(|a, b| a.address.cmp(&b.address));
        let leader = members.iter().find(|member| Some(member.id) == metrics.current_leader);
        let fenced = audit.fence.cause();
        let index = |id: Option<LogId>| id.map_or(0, |id| id.index);
        Self {
            member_id: metrics.id,
            term: metrics.current_term,
            leader: leader.filter(|_| fenced.is_none()).map(|member| member.address.clone()),
            members,
            applied_index: index(metrics.last_applied),
            snapshot_index: index(metrics.snapshot),
            purged_index: index(metrics.purged),
            confirmed_index: findings.confirmed_index,
            disputed: findings.is_disputed(),
            fenced,
        }
    }
}

/// Whether `id` is this member, or has lately answered it as its leader.
pub(crate) fn answers_leader(metrics: &Metrics, id: u64) -> bool {
    let answered = metrics.heartbeat.as_ref().and_then(|times| *times.get(&id)?);
    id == metrics.id || answered.is_some_and(|at| at.elapsed() < UP_WITHIN)
}
