//! Decides whether a genuine capability still holds, from what the leader last said.

use std::collections::HashMap;
use std::time::Duration;

use berth_auth::capability::Claims;
use berth_protocol::heartbeat::CapabilityRules;
use berth_types::id::{ClusterTime, LockerId};
use berth_types::{ErrorKind, Result};
use parking_lot::RwLock;
use tokio::time::Instant;

/// A revocation must take effect within 10 s. A node that is cut off cannot hear of one, so it
/// stops serving this long after it sent its last answered heartbeat.
const TRUST: Duration = Duration::from_secs(9);

#[derive(Default)]
pub struct CapabilityGate(RwLock<Known>);

#[derive(Default)]
struct Known {
    /// When the last answered heartbeat was sent.
    asked: Option<Instant>,
    now: ClusterTime,
    min_key_epoch: u64,
    read_ms: u64,
    tags: HashMap<LockerId, u64>,
}

impl Known {
    fn is_fresh(&self) -> bool {
        self.asked.is_some_and(|asked| asked.elapsed() < TRUST)
    }
}

impl CapabilityGate {
    /// Once this returns, nothing more is queued under a capability that `rules` end. So an order
    /// that came with `rules` is queued behind every use of the pieces that it frees.
    pub fn learn(&self, rules: CapabilityRules, asked: Instant) {
        let CapabilityRules { now, min_key_epoch, tags, read_ms } = rules;
        *self.0.write() = Known {
            asked: Some(asked),
            now,
            min_key_epoch,
            read_ms,
            tags: tags.into_iter().collect(),
        };
    }

    pub fn is_open(&self) -> bool {
        self.0.read().is_fresh()
    }

    /// Checks that `claims` hold.
    pub fn check(&self, claims: &Claims) -> Result<()> {
        self.pass(claims, || ())
    }

    /// Checks that `claims` will still hold in a while. In a queue so long that capabilities expire
    /// in it, the first in line is always about to, and serving those would waste the whole disk.
    pub fn check_ahead(&self, claims: &Claims) -> Result<()> {
        let soon = {
            let known = self.0.read();
            known.now.plus_ms(known.read_ms / 3)
        };
        self.check(claims)?;
        if claims.expires <= soon {
            return Err(ErrorKind::Expired.because("the capability has all but expired"));
        }
        Ok(())
    }

    /// Runs `queue` if `claims` hold, before any newer rules take effect.
    pub fn pass<T>(&self, claims: &Claims, queue: impl FnOnce() -> T) -> Result<T> {
        let known = self.0.read();
        if !known.is_fresh() {
            return Err(
                ErrorKind::Unavailable.because("the osd-node is out of touch with the leader")
            );
        }
        if claims.expires <= known.now {
            return Err(ErrorKind::Expired.because("the capability has expired"));
        }
        let tag = known.tags.get(&claims.locker);
        if claims.key_epoch < known.min_key_epoch
            || tag.is_some_and(|tag| claims.revocation_tag < *tag)
        {
            return Err(ErrorKind::Expired.because("the capability has been revoked"));
        }
        Ok(queue())
    }
}

#[cfg(test)]
mod tests {
    use berth_auth::capability::{Access, Pace};
    use berth_types::id::PieceId;

    use super::*;

    fn verdict(rules: CapabilityRules, age: Duration) -> Option<ErrorKind> {
        let claims = Claims {
            locker: LockerId(1),
            revocation_tag: 2,
            access: Access::Read,
            first_piece: PieceId(0),
            pieces: 1,
            piece_bytes: 1,
            replicas: vec![],
            quorum: 1,
            expires: ClusterTime(100),
            key_epoch: 3,
            pace: Pace::Locker,
            chain: Default::default(),
            stored: None,
            shape: None,
            owner: None,
            counted: None,
            has_own_lanes: None,
            data_key: None,
            is_public: None,
            shards: None,
        };
        let gate = CapabilityGate::default();
        assert!(gate.check(&claims).is_err(), "it served before its first heartbeat");
        gate.learn(rules, Instant::now() - age);
        gate.check(&claims).err().map(|error| error.kind())
    }

    #[test]
    fn a_capability_holds_up_to_each_limit_and_not_past_it() {
        let tags = vec![(LockerId(1), 2), (LockerId(9), 7)];
        let limit = CapabilityRules { now: ClusterTime(99), min_key_epoch: 3, tags, read_ms: 0 };
        assert_eq!(verdict(limit.clone(), Duration::ZERO), None);
        assert_eq!(verdict(limit.clone(), TRUST), Some(ErrorKind::Unavailable));
        for past in [
            CapabilityRules { now: ClusterTime(100), ..limit.clone() },
            CapabilityRules { min_key_epoch: 4, ..limit.clone() },
            CapabilityRules { tags: vec![(LockerId(1), 3)], ..limit },
        ] {
            assert_eq!(verdict(past, Duration::ZERO), Some(ErrorKind::Expired));
        }
    }
}
