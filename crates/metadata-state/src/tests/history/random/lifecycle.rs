//! The steps that make a pass of lifecycle rules. Their ages have always been reached, so the model
//! needs no times.

use berth_types::lifecycle::{LifecycleRule, Noncurrent, StorageClass, Transition, When};

use super::*;
use crate::tests::lifecycle::{DAY_MS, expire_after, rule};

impl Run {
    /// Lets two days go by, and makes a pass of `rule` over the names with a random prefix. Gives
    /// the versions of those names as they were.
    fn pass_of(&mut self, locker: &str, mut rule: LifecycleRule) -> Vec<(String, Vec<Version>)> {
        let prefix = self.any(&NAMES);
        rule.filter.prefix = prefix.into();
        self.tick(2 * DAY_MS);
        self.world.set_rules(locker, &[rule]).unwrap();
        self.world.make_pass(locker);
        let all = self.model[locker].versions.clone().into_iter();
        all.filter(|(name, _)| name.starts_with(prefix)).collect()
    }

    pub fn expire_objects(&mut self, locker: &str) -> bool {
        let mut has_expired_any = false;
        for (name, versions) in self.pass_of(locker, expire_after(1)) {
            match &versions[..] {
                [Version { data: Some(_), .. }, ..] => {
                    self.model(locker).replace(&name, None);
                    has_expired_any = true;
                }
                [_lone_marker] => self.model(locker).delete_version(&name, 0),
                _ => {}
            }
        }
        has_expired_any
    }

    pub fn expire_versions(&mut self, locker: &str) -> bool {
        let keep_newer = self.any(&[None, Some(1)]);
        let noncurrent = rule(|it| it.noncurrent_expiration = Some(Noncurrent::new(1, keep_newer)));
        let mut has_expired_any = false;
        for (name, versions) in self.pass_of(locker, noncurrent) {
            let spared = 1 + keep_newer.unwrap_or(0) as usize;
            for (index, version) in versions.iter().enumerate().skip(spared).rev() {
                if !version.is_locked(self.world.unix_ms) {
                    self.model(locker).delete_version(&name, index);
                    has_expired_any = true;
                }
            }
        }
        has_expired_any
    }

    /// It changes nothing that the model has, and the invariants check the marks.
    pub fn make_transitions(&mut self, locker: &str) -> bool {
        self.world.add_tiers();
        let class = self.any(StorageClass::ALL);
        let mut moving = rule(|it| it.filter.larger_than_bytes = Some(0));
        moving.transitions.push(Transition::new(When::Days(0), class));
        if self.rng.random() {
            moving.noncurrent_transitions.push(Transition::new(Noncurrent::new(0, None), class));
        }
        self.abandon_repair();
        self.pass_of(locker, moving);
        self.world.walk().iter().any(|it| it.shared().is_some() && it.piece.tier.is_some())
    }
}
