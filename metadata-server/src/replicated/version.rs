//! The format versions that the members support, and the one at which a new cluster starts.

use std::time::Duration;

use berth_consensus::{Consensus, Member};
use berth_protocol::heartbeat::INTERVAL;
use berth_types::version::{self, FormatVersion, ServerVersion, Software, kind};
use tokio::time::{Instant, sleep};

/// How long a new cluster waits for every member to say what it runs.
const FOUNDING_PATIENCE: Duration = Duration::from_secs(3);

/// The format version that this member chose for a new cluster, and the term in which it did. All
/// of a term's first commands get the same stamp, whichever of them is applied first.
#[derive(Default)]
pub struct FoundingVersion(Option<(u64, FormatVersion)>);

impl FoundingVersion {
    /// The newest version that every member supports, or the first if some member stays silent.
    pub async fn choose(&mut self, consensus: &Consensus) -> FormatVersion {
        let term = consensus.status().term;
        if let Some((_, chosen)) = self.0.filter(|(chosen_in, _)| *chosen_in == term) {
            return chosen;
        }
        let began = Instant::now();
        let least = loop {
            let members = member_versions(consensus).await;
            match members.iter().map(|member| member.supports).min().flatten() {
                Some(least) => break FormatVersion(least),
                None if began.elapsed() > FOUNDING_PATIENCE => break FormatVersion::FIRST,
                None => sleep(INTERVAL).await,
            }
        };
        self.0 = Some((term, least));
        least
    }
}

/// Asks each member, learners too, what it runs at this moment.
pub async fn member_versions(consensus: &Consensus) -> Vec<ServerVersion> {
    let mut answers = consensus.ask_software().await;
    let raft = consensus.status();
    let describe = |member: &Member| {
        let software = if member.id == raft.member_id {
            Some(Software::own())
        } else {
            answers.remove(&member.id).map(|answer| Software {
                release: answer.release,
                supports: FormatVersion(answer.supports),
            })
        };
        version::server(kind::MEMBER, &format!("{:016x}", member.id), &member.address, software)
    };
    raft.members.iter().map(describe).collect()
}
