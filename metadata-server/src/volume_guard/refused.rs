//! Whose growth is refused, at each need of the fullest volume.

use std::collections::{HashMap, HashSet};

use berth_metadata_state::record::Principal;
use berth_types::status::{VOLUME_FULL_PERCENT, VOLUME_STRAINED_PERCENT};
use berth_types::tenant::TenantId;

/// The admin may write to lockers that are not among the largest until a volume is needed this far.
const ADMIN_PERCENT: u8 = 95;

/// What one locker's records take.
pub struct Usage {
    pub locker: String,
    pub tenant: TenantId,
    pub record_bytes: u64,
}

#[derive(Default)]
pub struct Refused {
    percent: u8,
    /// The lockers of the tenants with the most records.
    largest: HashSet<String>,
}

impl Refused {
    /// A strained volume refuses the tenants that have at least half as much as the largest. That
    /// bar falls to a sixteenth as the volume comes to be full.
    pub fn new(percent: u8, usages: Vec<Usage>) -> Self {
        let Some(past) = percent.min(VOLUME_FULL_PERCENT).checked_sub(VOLUME_STRAINED_PERCENT)
        else {
            return Self { percent, largest: HashSet::new() };
        };
        let mut of_tenant: HashMap<TenantId, u64> = HashMap::new();
        for usage in &usages {
            *of_tenant.entry(usage.tenant).or_default() += usage.record_bytes;
        }
        let most = of_tenant.values().copied().max().unwrap_or(0);
        let bar = (most >> (1 + past / 5)).max(1);
        let large = usages.into_iter().filter(|usage| of_tenant[&usage.tenant] >= bar);
        Self { percent, largest: large.map(|usage| usage.locker).collect() }
    }

    /// The need of the fullest volume that this was decided for.
    pub fn percent(&self) -> u8 {
        self.percent
    }

    pub fn includes(&self, who: &Principal, locker: &str) -> bool {
        let all_from = if *who == Principal::Admin { ADMIN_PERCENT } else { VOLUME_FULL_PERCENT };
        self.percent >= all_from || self.largest.contains(locker)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The lockers that `who` cannot make grow. Tenant `a` is the largest, with two lockers.
    fn refused_at(percent: u8, who: &Principal) -> String {
        let lockers = [("a1", 990), ("a2", 10), ("b1", 200), ("c1", 1)];
        let usage = |(name, record_bytes): (&str, u64)| Usage {
            locker: name.into(),
            tenant: TenantId::of_owner(&name[..1]),
            record_bytes,
        };
        let refused = Refused::new(percent, lockers.map(usage).into());
        let names = lockers.iter().map(|(name, _)| *name);
        names.filter(|name| refused.includes(who, name)).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_largest_tenant_is_refused_first_in_all_its_lockers_and_the_admin_last() {
        let key = Principal::Key("k".into());
        assert_eq!(refused_at(74, &key), "");
        assert_eq!(refused_at(75, &key), "a1 a2");
        assert_eq!(refused_at(89, &key), "a1 a2 b1");
        assert_eq!(refused_at(90, &key), "a1 a2 b1 c1");
        assert_eq!(refused_at(94, &Principal::Admin), "a1 a2 b1");
        assert_eq!(refused_at(95, &Principal::Admin), "a1 a2 b1 c1");
    }
}
