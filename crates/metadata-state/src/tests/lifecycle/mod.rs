//! Lifecycle rules. A day lasts a second here, and the tests play the leader's part.

mod expiry;
mod rules;
mod transitions;

use berth_types::history::{VersionId, Versioning};
use berth_types::lifecycle::{LifecycleRule, Noncurrent, StorageClass, Transition, When};
use berth_types::s3::Labels;

use super::*;
use crate::lifecycle::items::{Reach, Reader};
use crate::lifecycle::judge::Calendar;
use crate::lifecycle::{plan, rules as stored_rules};

pub(super) const DAY_MS: u64 = 1000;

pub(super) fn rule(edit: impl FnOnce(&mut LifecycleRule)) -> LifecycleRule {
    let mut rule = LifecycleRule::new("");
    edit(&mut rule);
    rule
}

pub(super) fn expire_after(days: u32) -> LifecycleRule {
    rule(|rule| rule.expiration = Some(When::Days(days)))
}

fn expire_noncurrent(days: u32, keep_newer: Option<u32>) -> LifecycleRule {
    rule(|rule| rule.noncurrent_expiration = Some(Noncurrent::new(days, keep_newer)))
}

/// It moves objects of any size but 0.
fn move_after(days: u32, class: StorageClass) -> LifecycleRule {
    rule(|rule| {
        rule.filter.larger_than_bytes = Some(0);
        rule.transitions.push(Transition::new(When::Days(days), class));
    })
}

fn under(prefix: &str, mut rule: LifecycleRule) -> LifecycleRule {
    rule.filter.prefix = prefix.into();
    rule
}

impl World {
    pub(super) fn set_rules(&mut self, locker: &str, rules: &[LifecycleRule]) -> Result<()> {
        self.change(change::SetLifecycle { locker: locker.into(), rules: rules.into() }.into())
    }

    /// Adds an ssd and an hdd, which get no pieces.
    pub(super) fn add_tiers(&mut self) {
        let mut hdd = update(21, "hdd");
        hdd.entry.tier = Tier::Hdd;
        self.act::<()>(Action::Disks(vec![update(20, "ssd"), hdd])).unwrap();
    }

    fn rules_of(&self, locker: &str) -> Vec<LifecycleRule> {
        let encoded = stored_rules::encoded(self.state().lockers(), self.locker(locker).id);
        decode(&encoded.unwrap()).unwrap()
    }

    /// The step for the page that starts at `from`.
    fn plan_step(&self, locker: &str, from: &Position) -> LifecycleStep {
        let rules = self.rules_of(locker);
        let locker = self.locker(locker);
        let state = self.state();
        let page = Reader::new(&Reach::of(&rules)).page(state.lockers(), &locker, from).unwrap();
        let now = Deadline { unix_ms: self.unix_ms, cluster_time: state.globals().now };
        let calendar = Calendar { day_ms: DAY_MS, now, in_force: locker.usage.lifecycle.unwrap() };
        plan::of_page(locker.id, &rules, calendar, self.unix_ms, page).step
    }

    fn take_step(&mut self, step: LifecycleStep) -> Result<LifecycleTally> {
        self.act(Action::Lifecycle(Box::new(step)))
    }

    /// Makes a whole pass under the checker, and says how many steps it took.
    pub(super) fn make_pass(&mut self, locker: &str) -> usize {
        let mut next = LifecyclePass::beginning_at(0).next;
        let mut steps = 0;
        while let Some(from) = next {
            self.take_step(self.plan_step(locker, &from)).unwrap();
            invariants::assert_hold(&self.records, "between the steps of a pass");
            let saved = stored_rules::pass_of(self.state().lockers(), self.locker(locker).id);
            next = saved.unwrap().unwrap().next;
            steps += 1;
        }
        steps
    }

    /// Lets some days go by, makes a pass over `l`, and gives the names that it has then.
    fn names_after(&mut self, days: u64) -> Vec<String> {
        self.wait(days * DAY_MS);
        self.make_pass("l");
        self.names("l", "")
    }

    fn tag(&mut self, name: &str, tags: &[(&str, &str)]) {
        let tags = tags.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        let relabel = change::Relabel { subject: subject(name), headers: None, tags: Some(tags) };
        self.change::<ObjectInfo>(relabel.into()).unwrap();
    }

    fn new_version(&mut self, name: &str) -> VersionId {
        self.put(name, b"x").unwrap().version_id.unwrap()
    }
}
