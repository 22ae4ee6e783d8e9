//! Which disks are slow. None of this is stored, so a new leader finds it out again.
//!
//! A disk is slow if its device takes far longer than it should, by its node's reports, or if its
//! node keeps stalling, by the gaps between those reports. Both are judged beside the other disks:
//! what most of them suffer is the cluster's trouble, and avoiding some would not help.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use berth_protocol::heartbeat::Observed;
use berth_types::id::DiskId;
use tokio::time::Instant;

const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// If no node at all was heard for this long, the leader itself was paused or cut off.
const DEAF_AFTER: Duration = Duration::from_secs(1);
/// A report is late if its slowdown is this much, and `PEER_FACTOR` times what is usual.
const LATE_SLOWDOWN: f64 = 8.0;
const PEER_FACTOR: f64 = 4.0;
/// A disk is slow once this many of its latest reports with a slowdown are late.
const LATE_REPORTS: usize = 3;
const REPORTS_KEPT: usize = 4;
const REPORT_LIFE: Duration = Duration::from_secs(10);
/// A node has stalled if it was silent this long after the leader's answer.
const STALL: Duration = Duration::from_millis(1250);
/// Its disks are slow once it has stalled twice within this time.
const STALLS_WITHIN: Duration = Duration::from_secs(30);
/// A slow disk is used again after it has been well for a time that starts at the first of these.
/// That doubles, up to the second, whenever it is slow again within `RELAPSE_WITHIN`.
const HOLD_MIN: Duration = Duration::from_secs(10);
const HOLD_MAX: Duration = Duration::from_secs(320);
const RELAPSE_WITHIN: Duration = Duration::from_secs(60);
/// A disk that has been silent this long is forgotten.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// What the leader makes of a disk's response times.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Standing {
    pub is_slow: bool,
    /// Its node's report is overdue.
    pub is_overdue: bool,
    /// Whether it is to probe itself, as it is slow or may be.
    pub needs_probe: bool,
    /// How many times longer it takes than the load model says, beside its peers. It is at least 1.
    pub slowdown: f64,
}

impl Default for Standing {
    fn default() -> Self {
        Self { is_slow: false, is_overdue: false, needs_probe: false, slowdown: 1.0 }
    }
}

impl Standing {
    /// Whether reads and new pieces go elsewhere if they can.
    pub fn is_avoided(&self) -> bool {
        self.is_slow || self.is_overdue
    }
}

#[derive(Default)]
pub struct Slowness {
    disks: BTreeMap<DiskId, History>,
    last_review: Option<Instant>,
    /// Since when the leader has heard from some node or other without a pause.
    listening_since: Option<Instant>,
}

struct History {
    node: String,
    heard: Instant,
    report_number: u64,
    /// When its last report was answered. Until then its node's silence is the leader's doing.
    answered: Option<Instant>,
    slowdowns: VecDeque<(Instant, f64)>,
    last_stall: Option<Instant>,
    /// When it last stalled soon after another stall.
    repeated_stall: Option<Instant>,
    /// When it was last seen to be unwell, if it has ever been slow.
    unwell: Option<Instant>,
    hold: Duration,
    standing: Standing,
}

impl Slowness {
    /// Takes a disk's report.
    pub fn note(&mut self, disk: DiskId, node: &str, observed: Observed, now: Instant) {
        if self.last_review.is_none_or(|last| now - last >= DEAF_AFTER) {
            self.listening_since = Some(now);
        }
        let history = self.disks.entry(disk).or_insert_with(|| History::new(node, now));
        // A node that has restarted was down, which is no stall.
        let has_restarted = observed.number <= history.report_number;
        if !has_restarted && history.is_overdue(self.listening_since, now) {
            if history.last_stall.is_some_and(|last| now - last < STALLS_WITHIN) {
                history.repeated_stall = Some(now);
            }
            history.last_stall = Some(now);
        }
        history.heard = now;
        history.report_number = observed.number;
        history.answered = None;
        history.standing.is_overdue = false;
        if let Some(slowdown) = observed.slowdown.filter(|slowdown| slowdown.is_finite()) {
            history.slowdowns.push_front((now, slowdown));
            history.slowdowns.truncate(REPORTS_KEPT);
        }
        if self.last_review.is_none_or(|last| now - last >= REVIEW_INTERVAL) {
            self.review(now);
        }
    }

    pub fn note_answered(&mut self, disk: DiskId, now: Instant) {
        if let Some(history) = self.disks.get_mut(&disk) {
            history.answered = Some(now);
        }
    }

    pub fn standing(&self, disk: DiskId) -> Standing {
        self.disks.get(&disk).map(|history| history.standing).unwrap_or_default()
    }

    pub fn slow_disks(&self) -> Vec<DiskId> {
        let slow = self.disks.iter().filter(|(_, history)| history.standing.is_slow);
        slow.map(|(disk, _)| *disk).collect()
    }

    /// Brings every disk's standing up to date.
    fn review(&mut self, now: Instant) {
        self.last_review = Some(now);
        self.disks.retain(|_, history| now - history.heard < FORGET_AFTER);
        for history in self.disks.values_mut() {
            history.slowdowns.retain(|(at, _)| now - *at < REPORT_LIFE);
        }
        let usual = self.usual_slowdown(now);
        let stalls_are_rare = self.stalls_are_rare(now);
        for (disk, history) in &mut self.disks {
            let was_slow = history.standing.is_slow;
            let keeps_stalling = history.repeated_stall.take().is_some() && stalls_are_rare;
            history.standing.is_overdue = history.is_overdue(self.listening_since, now);
            history.judge(usual, keeps_stalling, now);
            let node = &history.node;
            match (was_slow, history.standing.is_slow) {
                (false, true) if keeps_stalling => {
                    tracing::warn!(%disk, node, "a disk is slow, as its node keeps stalling");
                }
                (false, true) => tracing::warn!(%disk, node, "a disk is slow, as its device is"),
                (true, false) => tracing::info!(%disk, node, "a disk is no longer slow"),
                _ => {}
            }
        }
    }

    fn in_touch(&self, now: Instant) -> impl Iterator<Item = &History> {
        self.disks.values().filter(move |history| now - history.heard < REPORT_LIFE)
    }

    /// The median over the disks of each one's worst slowdown lately. An idle disk counts as 1.
    fn usual_slowdown(&self, now: Instant) -> f64 {
        let worst = |history: &History| history.latest_slowdowns().fold(1.0, f64::max);
        let mut all: Vec<_> = self.in_touch(now).map(worst).collect();
        all.sort_by(f64::total_cmp);
        all.get(all.len().saturating_sub(1) / 2).copied().unwrap_or(1.0)
    }

    /// Whether at most half of the nodes have stalled lately.
    fn stalls_are_rare(&self, now: Instant) -> bool {
        let has_stalled =
            |history: &&History| history.last_stall.is_some_and(|at| now - at < STALLS_WITHIN);
        let all: BTreeSet<_> = self.in_touch(now).map(|history| &history.node).collect();
        let stalled: BTreeSet<_> =
            self.in_touch(now).filter(has_stalled).map(|history| &history.node).collect();
        stalled.len() * 2 <= all.len()
    }
}

impl History {
    fn new(node: &str, now: Instant) -> Self {
        Self {
            node: node.to_owned(),
            heard: now,
            report_number: 0,
            answered: None,
            slowdowns: VecDeque::new(),
            last_stall: None,
            repeated_stall: None,
            unwell: None,
            hold: HOLD_MIN,
            standing: Standing::default(),
        }
    }

    /// The newest comes first.
    fn latest_slowdowns(&self) -> impl Iterator<Item = f64> {
        self.slowdowns.iter().map(|(_, slowdown)| *slowdown)
    }

    fn is_overdue(&self, listening_since: Option<Instant>, now: Instant) -> bool {
        let times = self.answered.zip(listening_since);
        times.is_some_and(|(answered, listening)| now - answered.max(listening) >= STALL)
    }

    fn judge(&mut self, usual: f64, keeps_stalling: bool, now: Instant) {
        let late = LATE_SLOWDOWN.max(PEER_FACTOR * usual);
        let late_reports = self.latest_slowdowns().filter(|slowdown| *slowdown >= late).count();
        let well_for = self.unwell.map(|unwell| now - unwell);
        if self.standing.is_slow {
            // Half as much keeps a disk slow as makes it so, lest one near the line come and go.
            let still_late = self.latest_slowdowns().filter(|slowdown| *slowdown >= late / 2.0);
            if still_late.count() > 1 || keeps_stalling || self.standing.is_overdue {
                self.unwell = Some(now);
            } else if well_for.is_none_or(|time| time >= self.hold) {
                self.standing.is_slow = false;
            }
        } else if late_reports >= LATE_REPORTS || keeps_stalling {
            let is_relapse = well_for.is_some_and(|time| time < self.hold + RELAPSE_WITHIN);
            self.hold = if is_relapse { (self.hold * 2).min(HOLD_MAX) } else { HOLD_MIN };
            self.unwell = Some(now);
            self.standing.is_slow = true;
        }
        let is_last_late = self.latest_slowdowns().next().is_some_and(|last| last >= late);
        self.standing.needs_probe = self.standing.is_slow || is_last_late;
        // The least of the latest reports counts, so that one hiccup moves no pieces.
        let least = self.latest_slowdowns().reduce(f64::min).filter(|_| self.slowdowns.len() > 1);
        self.standing.slowdown = least.map_or(1.0, |least| (least / usual).max(1.0));
    }
}

#[cfg(test)]
mod tests {
    use berth_protocol::heartbeat::INTERVAL;

    use super::*;

    const SILENT: Option<f64> = None;
    const WELL: Option<f64> = Some(0.2);
    const LATE: Option<f64> = Some(40.0);

    /// Three nodes with a disk each.
    struct Nodes {
        slowness: Slowness,
        now: Instant,
        number: u64,
    }

    impl Nodes {
        fn new() -> Self {
            let mut nodes = Self { slowness: Slowness::default(), now: Instant::now(), number: 0 };
            nodes.run(2, [WELL; 3]);
            nodes
        }

        /// Has each node report its slowdown twice a second, and gives the disks that are slow then.
        fn run(&mut self, seconds: u32, slowdowns: [Option<f64>; 3]) -> Vec<u64> {
            for _ in 0..2 * seconds {
                self.now += INTERVAL;
                self.number += 1;
                for (disk, slowdown) in (0..).zip(slowdowns).filter(|(_, it)| *it != SILENT) {
                    let observed = Observed { number: self.number, slowdown };
                    self.slowness.note(DiskId(disk), &disk.to_string(), observed, self.now);
                    self.slowness.note_answered(DiskId(disk), self.now);
                }
            }
            self.slowness.slow_disks().iter().map(|disk| disk.0).collect()
        }
    }

    #[test]
    fn a_late_disk_is_slow_and_probed_until_it_has_been_well_for_longer_each_time() {
        let mut nodes = Nodes::new();
        assert_eq!(nodes.run(1, [WELL, WELL, LATE]), [0; 0]);
        assert_eq!(nodes.run(1, [WELL, WELL, LATE]), [2]);
        assert_eq!(nodes.run(9, [WELL; 3]), [2]);
        assert!(nodes.slowness.standing(DiskId(2)).needs_probe);
        assert_eq!(nodes.run(3, [WELL; 3]), [0; 0]);
        assert_eq!(nodes.slowness.standing(DiskId(2)), Standing::default());

        assert_eq!(nodes.run(2, [WELL, WELL, LATE]), [2]);
        assert_eq!(nodes.run(19, [WELL; 3]), [2]);
        assert_eq!(nodes.run(3, [WELL; 3]), [0; 0]);
    }

    #[test]
    fn no_disk_is_slow_while_most_are_late() {
        assert_eq!(Nodes::new().run(10, [Some(15.0), Some(20.0), LATE]), [0; 0]);
        assert_eq!(Nodes::new().run(10, [WELL, LATE, LATE]), [0; 0]);
    }

    #[test]
    fn a_disk_that_lags_a_little_is_not_slow_and_counts_as_that_much_costlier() {
        let mut nodes = Nodes::new();
        assert_eq!(nodes.run(10, [WELL, WELL, Some(3.0)]), [0; 0]);
        assert_eq!([0, 2].map(|disk| nodes.slowness.standing(DiskId(disk)).slowdown), [1.0, 3.0]);
    }

    #[test]
    fn a_node_is_avoided_in_its_first_stall_and_slow_after_its_second() {
        let mut nodes = Nodes::new();
        nodes.run(2, [WELL, WELL, SILENT]);
        assert!(nodes.slowness.standing(DiskId(2)).is_avoided());
        assert_eq!(nodes.run(1, [WELL; 3]), [0; 0]);
        for _ in 0..10 {
            nodes.run(2, [WELL, WELL, SILENT]);
            assert_eq!(nodes.run(3, [WELL; 3]), [2]);
        }
        assert_eq!(nodes.run(10, [WELL; 3]), [0; 0]);
    }

    #[test]
    fn the_leaders_own_pauses_and_a_nodes_restarts_are_no_stalls() {
        let mut nodes = Nodes::new();
        for _ in 0..3 {
            nodes.run(2, [SILENT; 3]);
            nodes.run(1, [WELL; 3]);
            nodes.run(2, [WELL, WELL, SILENT]);
            nodes.number = 0;
            assert_eq!(nodes.run(1, [WELL; 3]), [0; 0]);
        }
        assert!(nodes.slowness.disks.values().all(|history| history.last_stall.is_none()));
    }
}
