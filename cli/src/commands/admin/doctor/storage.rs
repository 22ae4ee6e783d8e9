//! Checks the disks, the room that is left, and the state of what is stored.

use std::time::Duration;

use berth_client::{DiskStatus, MemberStatus};

use super::super::writes::{Writes, show_space, spaces_in_use};
use super::Facts;
use super::finding::{Findings, listed};
use crate::units::{count, show_duration};

const DISK_FILLING_PERCENT: u64 = 85;
const HOUR_MS: u64 = 3_600_000;
/// A scrub is old after two of its periods, and at least an hour. Without a known period, it is
/// old after this long.
const SCRUB_OLD_MS: u64 = 30 * 24 * HOUR_MS;
const MAKE_ROOM: &str =
    "add disks or nodes, or delete objects; `berth locker list` shows who holds what";

pub fn disks(facts: &Facts, findings: &mut Findings) {
    let those = |which: fn(&&DiskStatus) -> bool| {
        let disks = facts.status.disks.iter().filter(which);
        listed(disks.map(|disk| format!("{} ({} on {})", disk.id, disk.path, disk.node)))
    };
    if let Some(down) = those(|disk| !disk.up) {
        findings.warn(
            "disk-down",
            format!("disks are down: {down}"),
            "its osd-node's log gives the cause: bring it back, or `berth disk forget` it",
        );
    }
    if let Some(slow) = those(|disk| disk.slow) {
        findings.warn(
            "disk-slow",
            format!("disks answer far more slowly than they should: {slow}"),
            "look at the device and its host; if it stays slow, `berth disk drain` and replace it",
        );
    }
    let is_filling = |disk: &&DiskStatus| {
        disk.up
            && !disk.draining
            && disk.used_bytes * 100 > disk.capacity_bytes * DISK_FILLING_PERCENT
    };
    if let Some(filling) = those(is_filling) {
        let problem = format!("disks are more than {DISK_FILLING_PERCENT}% full: {filling}");
        findings.warn("disk-filling", problem, MAKE_ROOM);
    }
}

pub fn space(facts: &Facts, findings: &mut Findings) {
    if facts.status.space.is_empty() {
        let reason = "the leader runs an older release, or has yet to hear from the disks";
        findings.unchecked.push(reason.into());
    }
    for space in spaces_in_use(&facts.status) {
        let room = show_space(space);
        match Writes::of_space(space) {
            Writes::TooFewNodes => findings.critical(
                "too-few-nodes-up",
                format!("puts fail, with {room}"),
                "restart or add osd-nodes, or change the lockers with `berth locker update`",
            ),
            Writes::Full => {
                findings.critical(
                    "space-full",
                    format!("puts fail, or soon will, with {room}"),
                    MAKE_ROOM,
                );
            }
            Writes::SpaceLow => findings.warn("space-low", format!("only {room}"), MAKE_ROOM),
            _ => {}
        }
    }
}

pub fn volumes(facts: &Facts, findings: &mut Findings) {
    const CURE: &str = "enlarge the volume, or delete objects and abort uploads";
    let members = &facts.status.members;
    let those = |state: Writes| {
        let need = |member: &MemberStatus| {
            Some(format!("{} needs {}%", member.address, member.volume_percent?))
        };
        listed(members.iter().filter(|member| Writes::of_member(member) == state).filter_map(need))
    };
    if let Some(full) = those(Writes::MetadataFull) {
        let problem = format!("metadata volumes are so full that writes are refused: {full}");
        findings.critical("volume-full", problem, CURE);
    }
    if let Some(filling) = those(Writes::MetadataLow) {
        findings.warn("volume-filling", format!("metadata volumes are filling: {filling}"), CURE);
    }
    let silent = members.iter().filter(|member| !member.up || member.volume_percent.is_none());
    let reason = |silent| format!("these are down, or run an older release: {silent}");
    findings.unchecked.extend(listed(silent.map(|member| member.address.clone())).map(reason));
}

pub fn copies(facts: &Facts, findings: &mut Findings) {
    let repair = &facts.status.repair;
    let pieces = |number| count(number, "piece");
    if repair.unreadable_pieces > 0 {
        findings.critical(
            "data-unreadable",
            format!(
                "the working disks have no good copy, or too few shards, of {}",
                pieces(repair.unreadable_pieces)
            ),
            "bring back every disk that is down, and erase none; `berth scrub` names the objects",
        );
    }
    if repair.short_pieces > repair.unreadable_pieces {
        findings.warn(
            "too-few-copies",
            format!("there are too few copies of {}", pieces(repair.short_pieces)),
            "bring back what is down, or wait for repair, which `berth status` shows",
        );
    }
    if repair.blocked_pieces > 0 {
        findings.warn(
            "repair-blocked",
            format!("no disk can take a copy of {}", pieces(repair.blocked_pieces)),
            "bring a disk back, or add a node with room",
        );
    }
    if repair.poorly_spread_pieces > 0 {
        findings.warn(
            "poor-spread",
            format!("the copies of {} are in too few zones", pieces(repair.poorly_spread_pieces)),
            "repair spreads them once each zone has a disk that is up and has room",
        );
    }
    if facts.status.damaged_copies > 0 {
        findings.warn(
            "damaged-copies",
            format!("copies found missing or corrupt, and not yet mended: {}", facts.status.damaged_copies),
            "run `berth scrub`; if more keep coming, replace the disk that its osd-node's log names",
        );
    }
    if repair.stale {
        findings.unchecked.push("the leader is still looking through the records".into());
    }
}

pub fn scrub(facts: &Facts, findings: &mut Findings) {
    let Some(last) = findings.require(&facts.scrub).filter(|last| !last.running) else { return };
    let checkup = facts.checkup.as_ref().ok();
    // Cluster time stands still while the cluster is off, and disks decay all the same.
    let by_wall_clock =
        (last.number > 0).then(|| facts.now_unix_ms.saturating_sub(last.ended_unix_ms));
    let Some(age_ms) = by_wall_clock.or(checkup.map(|checkup| checkup.since_scrub_ms)) else {
        let reason = "there has been none, and the leader does not tell how old the cluster is";
        return findings.unchecked.push(reason.into());
    };
    let period_ms = checkup.and_then(|checkup| checkup.scrub_every_ms);
    if age_ms > period_ms.map_or(SCRUB_OLD_MS, |every_ms| every_ms.saturating_mul(2).max(HOUR_MS)) {
        let age = show_duration(Duration::from_millis(age_ms / HOUR_MS * HOUR_MS));
        findings.warn(
            "scrub-old",
            format!("no scrub has ended for {age}, so damage may have gone unseen"),
            "run `berth scrub`, and give the metadata servers a --scrub-every above 0",
        );
    }
}

pub fn reservations(facts: &Facts, findings: &mut Findings) {
    if let Some(lockers) = listed(facts.status.degraded_lockers.iter().cloned()) {
        findings.warn(
            "reservation-degraded",
            format!("lockers have less booked than they reserved: {lockers}"),
            "`berth locker show` says why: bring disks back, add some, or reserve less",
        );
    }
}

#[cfg(test)]
mod tests {
    use berth_client::ScrubReport;

    use super::super::example::{codes, findings};
    use super::*;

    const DAY_MS: u64 = 24 * HOUR_MS;

    #[test]
    fn a_disk_that_is_down_slow_or_filling_is_found() {
        assert_eq!(codes(disks, |facts| facts.status.disks[0].up = false), ["disk-down"]);
        assert_eq!(codes(disks, |facts| facts.status.disks[0].slow = true), ["disk-slow"]);
        assert!(codes(disks, |facts| facts.status.disks[0].used_bytes = 850).is_empty());
        assert_eq!(codes(disks, |facts| facts.status.disks[0].used_bytes = 851), ["disk-filling"]);
    }

    #[test]
    fn space_that_is_low_gone_or_on_too_few_nodes_is_found() {
        assert_eq!(codes(space, |facts| facts.status.space[0].usable_bytes = 1), ["space-low"]);
        assert_eq!(codes(space, |facts| facts.status.space[0].usable_bytes = 0), ["space-full"]);
        assert_eq!(codes(space, |facts| facts.status.space[0].nodes = 1), ["too-few-nodes-up"]);
    }

    #[test]
    fn a_metadata_volume_is_found_before_it_refuses_writes() {
        let at = |percent| {
            codes(volumes, |facts| facts.status.members[2].volume_percent = Some(percent))
        };
        assert!(at(64).is_empty());
        assert_eq!([at(65), at(75)], [["volume-filling"], ["volume-full"]]);
    }

    #[test]
    fn what_repair_knows_is_passed_on() {
        assert_eq!(codes(copies, |facts| facts.status.repair.short_pieces = 1), ["too-few-copies"]);
        assert_eq!(
            codes(copies, |facts| facts.status.repair.unreadable_pieces = 1),
            ["data-unreadable"]
        );
        assert_eq!(
            codes(copies, |facts| facts.status.repair.blocked_pieces = 1),
            ["repair-blocked"]
        );
        assert_eq!(codes(copies, |facts| facts.status.damaged_copies = 1), ["damaged-copies"]);
        let spread = |facts: &mut Facts| facts.status.repair.poorly_spread_pieces = 1;
        assert_eq!(codes(copies, spread), ["poor-spread"]);
        assert!(!findings(copies, |facts| facts.status.repair.stale = true).has_passed());
    }

    #[test]
    fn a_scrub_is_old_after_two_periods_or_a_month_without_one() {
        let after = |days: u64, every_days: Option<u64>| {
            codes(scrub, |facts| {
                facts.scrub.as_mut().unwrap().ended_unix_ms = facts.now_unix_ms - days * DAY_MS;
                facts.checkup.as_mut().unwrap().scrub_every_ms =
                    every_days.map(|days| days * DAY_MS);
            })
        };
        assert!(after(14, Some(7)).is_empty() && after(30, None).is_empty());
        assert_eq!([after(15, Some(7)), after(31, None)], [["scrub-old"]; 2]);
    }

    #[test]
    fn a_cluster_that_was_never_scrubbed_counts_from_its_founding() {
        let at_age = |days: u64| {
            codes(scrub, |facts| {
                facts.scrub = Ok(ScrubReport::default());
                facts.checkup.as_mut().unwrap().since_scrub_ms = days * DAY_MS;
            })
        };
        assert!(at_age(1).is_empty());
        assert_eq!(at_age(15), ["scrub-old"]);
    }

    #[test]
    fn a_degraded_reservation_is_found() {
        let degraded = |facts: &mut Facts| facts.status.degraded_lockers.push("video".into());
        assert_eq!(codes(reservations, degraded), ["reservation-degraded"]);
    }
}
