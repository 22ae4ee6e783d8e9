//! Whether more than one tenant has used a server lately.

use berth_types::tenant::TenantId;

/// Strangers count as present for this many seconds at most. Every new connection and every health
/// check is a stranger's, and those should not slow a tenant that is otherwise alone.
const STRANGERS_STAY_S: f64 = 0.05;

pub struct Presence {
    /// A tenant counts as present for this many seconds after its last request.
    stay_s: f64,
    /// The two tenants that will be present for longest, and until when. The longer is first.
    latest: [(TenantId, f64); 2],
}

impl Presence {
    pub fn new(stay_s: f64) -> Self {
        Self { stay_s, latest: [(TenantId::CLUSTER, f64::MIN); 2] }
    }

    pub fn note(&mut self, tenant: TenantId, now: f64) {
        let stay_s = if tenant == TenantId::STRANGERS { STRANGERS_STAY_S } else { self.stay_s };
        let until = now + stay_s;
        let [first, second] = &mut self.latest;
        if first.0 == tenant {
            first.1 = until;
        } else if until > second.1 {
            *second = (tenant, until);
        }
        if second.1 > first.1 {
            std::mem::swap(first, second);
        }
    }

    pub fn is_shared(&self, now: f64) -> bool {
        self.latest[1].1 > now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_neighbour_counts_for_its_stay_and_a_stranger_for_a_moment() {
        let mut presence = Presence::new(10.0);
        presence.note(TenantId::of_owner("a"), 0.0);
        presence.note(TenantId::of_owner("a"), 1.0);
        assert!(!presence.is_shared(1.0));
        presence.note(TenantId::STRANGERS, 2.0);
        assert!(presence.is_shared(2.0) && !presence.is_shared(2.1));
        presence.note(TenantId::of_owner("b"), 3.0);
        presence.note(TenantId::STRANGERS, 4.0);
        presence.note(TenantId::of_owner("a"), 12.0);
        assert!(presence.is_shared(12.0) && !presence.is_shared(13.5));
    }
}
