//! Tells a lost quorum from an election. Nothing is committed in either, but in an election a
//! majority of the members still answer.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use berth_types::quorum::QuorumLoss;
use berth_world::{Sabotage, sabotaged};
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};

use super::status::member_status;
use crate::replicated::ReplicatedState;

const POLL: Duration = Duration::from_millis(100);
/// The leader commits a tick twice a second. After this long without one, the others are greeted.
const STALL: Duration = Duration::from_millis(800);
/// The quorum is lost when no majority has answered for this long, and in this many rounds of
/// greetings. One round alone may have met a pause of this process.
const SHORT_FOR: Duration = Duration::from_secs(2);
const SHORT_ROUNDS: u32 = 2;

/// This member's own judgement. It decides what callers are told, and no safety rule rests on it.
#[derive(Default)]
pub struct QuorumCheck(RwLock<Standing>);

#[derive(Default)]
enum Standing {
    Commits,
    #[default]
    Unsure,
    Lost(QuorumLoss),
}

/// The rounds of greetings in a row that no majority has answered.
struct Shortfall {
    since: Instant,
    rounds: u32,
}

impl QuorumCheck {
    /// Whether this member has just applied something.
    pub fn commits(&self) -> bool {
        matches!(*self.0.read(), Standing::Commits)
    }

    /// Who answers, if that is too few.
    pub fn loss(&self) -> Option<QuorumLoss> {
        match &*self.0.read() {
            // This check would hide the planted bug, as it too stops a stale leader's reads.
            Standing::Lost(loss) if !sabotaged(Sabotage::StaleRead) => Some(loss.clone()),
            _ => None,
        }
    }

    pub async fn run(self: Arc<Self>, replicated: Arc<ReplicatedState>) {
        let mut applied_index = replicated.consensus().status().applied_index;
        let mut advanced_at = None;
        let mut shortfall = None;
        loop {
            sleep(POLL).await;
            let raft = replicated.consensus().status();
            if raft.applied_index != applied_index {
                applied_index = raft.applied_index;
                advanced_at = raft.leader.is_some().then(Instant::now);
            }
            if advanced_at.is_some_and(|at| at.elapsed() < STALL) {
                shortfall = None;
                self.set(Standing::Commits);
                continue;
            }
            if self.commits() {
                self.set(Standing::Unsure);
            }
            let began = Instant::now();
            let found = who_answers(&replicated).await;
            if found.members.is_empty() || found.available() >= found.needed() {
                shortfall = None;
                self.set(Standing::Unsure);
                continue;
            }
            let shortfall = shortfall.get_or_insert(Shortfall { since: began, rounds: 0 });
            shortfall.rounds = shortfall.rounds.saturating_add(1);
            if shortfall.rounds >= SHORT_ROUNDS && shortfall.since.elapsed() >= SHORT_FOR {
                self.set(Standing::Lost(found));
            }
        }
    }

    fn set(&self, standing: Standing) {
        let mut current = self.0.write();
        match (&*current, &standing) {
            (Standing::Lost(_), Standing::Lost(_)) => {}
            (_, Standing::Lost(loss)) => tracing::warn!(%loss, "the quorum is lost"),
            (Standing::Lost(_), _) => tracing::info!("a majority of the members answer again"),
            _ => {}
        }
        *current = standing;
    }
}

/// Greets the other members, which takes a second at most. Those that answer are `up`.
async fn who_answers(replicated: &ReplicatedState) -> QuorumLoss {
    let answered: BTreeSet<_> = replicated.consensus().ask_software().await.into_keys().collect();
    let raft = replicated.consensus().status();
    let mut found = QuorumLoss::default();
    for mut member in raft.members {
        if member.id == raft.member_id {
            member.fenced = raft.fenced;
        }
        member.up = member.id == raft.member_id || answered.contains(&member.id);
        found.members.push(member_status(member, None));
    }
    found
}
