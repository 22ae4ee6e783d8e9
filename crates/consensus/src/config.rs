//! A member's settings, and the Raft timing that follows from them.

use std::collections::BTreeSet;
use std::path::PathBuf;

use minicbor::{Decode, Encode};
use openraft::SnapshotPolicy;

use crate::Error;

/// The time between heartbeats. openraft gives each as long to be answered, so it cannot be much
/// shorter on a loaded machine.
const HEARTBEAT_MS: u64 = 350;
/// How long a heartbeat binds a follower to its leader. A follower campaigns when the lease and
/// then a random time between `ELECTION_MIN_MS` and the lease have passed in silence.
pub(crate) const LEASE_MS: u64 = 1300;
const ELECTION_MIN_MS: u64 = 900;
pub(crate) const MEMBERS_MAX: usize = 7;

/// The settings of one member.
#[derive(Clone, Debug)]
pub struct Config {
    /// The member's own directory. It is created if absent.
    pub dir: PathBuf,
    /// The address at which the others reach this member.
    pub address: String,
    /// All addresses, this member's included, spelled alike on every member.
    pub peers: Vec<String>,
    /// The least number of commands between snapshots. The interval grows with the map.
    pub snapshot_after_commands: u64,
    /// The size of sled's page cache.
    pub cache_bytes: u64,
    /// What this member tells the others that it runs.
    pub software: Software,
}

/// The program that a member runs.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Software {
    /// Its release, for people to read. A member of version 1 does not say.
    #[n(0)]
    pub release: Option<String>,
    /// The newest version of the commands that it can apply.
    #[n(1)]
    pub supports: u8,
}

/// The software of a member of version 1, which does not say what it runs.
impl Default for Software {
    fn default() -> Self {
        Self { release: None, supports: 1 }
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let count = self.peers.len();
        let problem = if !(1..=MEMBERS_MAX).contains(&count) {
            format!("a cluster has 1 to {MEMBERS_MAX} members, not {count}")
        } else if self.peers.iter().collect::<BTreeSet<_>>().len() != count {
            format!("the peers {:?} name an address twice", self.peers)
        } else if !self.peers.contains(&self.address) {
            format!("the peers {:?} lack this member's address {}", self.peers, self.address)
        } else {
            return Ok(());
        };
        Err(Error::Config(problem))
    }

    pub(crate) fn raft(&self) -> Result<openraft::Config, Error> {
        let config = openraft::Config {
            cluster_name: "berth".into(),
            heartbeat_interval: HEARTBEAT_MS,
            election_timeout_min: ELECTION_MIN_MS,
            election_timeout_max: LEASE_MS,
            enable_pre_vote: Some(true),
            // The stored commit index may trail the answers given. A new term's first entry
            // commits the whole log before any read.
            enable_leader_restore: Some(false),
            // openraft counts entries, which hold any number of commands; `maintenance` decides.
            snapshot_policy: SnapshotPolicy::Never,
            // `maintenance` purges the log too.
            max_in_snapshot_log_to_keep: u64::MAX,
            backoff: "50ms 100ms 200ms ...500ms".into(),
            ..Default::default()
        };
        config.validate().map_err(|error| Error::Config(error.to_string()))
    }
}
