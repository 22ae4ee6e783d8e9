//! Makes the leader's next step out of a page of items.

use berth_types::id::LockerId;
use berth_types::lifecycle::LifecycleRule;

use super::items::Page;
use super::judge::{self, Act, Calendar};
use crate::record::{LifecyclePass, LifecycleStep};

/// About as many as the state does within one step's budget.
const STEP_ITEMS: usize = 64;

pub struct Planned {
    pub step: LifecycleStep,
    /// Whether it has a transition, and so may give repair work.
    pub moves_any: bool,
}

/// The step for the first items that are due in `page`, of the pass that began at `began_unix_ms`.
pub fn of_page(
    locker: LockerId,
    rules: &[LifecycleRule],
    calendar: Calendar,
    began_unix_ms: u64,
    Page { items, mut next }: Page,
) -> Planned {
    let mut used_rules = Vec::new();
    let mut due = Vec::new();
    let mut moves_any = false;
    for item in items {
        if due.len() == STEP_ITEMS {
            next = Some(item.position);
            break;
        }
        let Some((act, rule)) = judge::due(rules, &item, calendar) else { continue };
        moves_any |= act != Act::Remove;
        let index = used_rules.iter().position(|used| *used == rule).unwrap_or(used_rules.len());
        if index == used_rules.len() {
            used_rules.push(rule);
        }
        due.push((item.position, index));
    }
    let step = LifecycleStep {
        locker,
        serial: calendar.in_force.serial,
        day_ms: calendar.day_ms,
        rules: used_rules.into_iter().map(|index| rules[index].clone()).collect(),
        due,
        then: LifecyclePass { began_unix_ms, next },
    };
    Planned { step, moves_any }
}
