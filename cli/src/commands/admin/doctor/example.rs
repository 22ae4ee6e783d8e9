//! A sound cluster, which each test spoils in one way.

use berth_client::{
    ClusterStatus, DiskStatus, LockerInfo, MemberStatus, ScrubReport, Space, Tier, UpgradeStatus,
};
use berth_types::checkup::{Checkup, ServerVitals, Vitals};
use berth_types::version::{self, FormatVersion, Software, kind};

use super::finding::Findings;
use super::{Check, Facts};

pub const NOW_UNIX_S: i64 = 1_800_000_000;
const NOW_UNIX_MS: u64 = NOW_UNIX_S as u64 * 1000;
const RUNBOOK: &str = "../docs/operations.md";

/// What `check` finds after `spoil`.
pub fn findings(check: Check, spoil: impl FnOnce(&mut Facts)) -> Findings {
    let mut facts = sound();
    spoil(&mut facts);
    let mut findings = Findings::default();
    check(&facts, &mut findings);
    findings
}

/// The codes of those findings, each of which the docs must list.
pub fn codes(check: Check, spoil: impl FnOnce(&mut Facts)) -> Vec<&'static str> {
    let codes: Vec<_> = findings(check, spoil).found.iter().map(|finding| finding.code).collect();
    let docs = std::fs::read_to_string(RUNBOOK).unwrap();
    for code in &codes {
        assert!(docs.contains(&format!("`{code}`")), "{RUNBOOK} leaves out {code}");
    }
    codes
}

/// Three members, and four nodes in a zone each, with one locker of three replicas.
pub fn sound() -> Facts {
    let mut status = ClusterStatus::default();
    status.members = (0..3).map(member).collect();
    status.disks = (0..4).map(disk).collect();
    status.lockers = 1;
    status.space = vec![space()];

    let members = status.members.iter().map(|member| (kind::MEMBER, &member.address));
    let nodes = status.disks.iter().map(|disk| (kind::NODE, &disk.address));
    let mut upgrade = UpgradeStatus::default();
    upgrade.active = FormatVersion::NEWEST.0;
    let mut checkup = Checkup { scrub_every_ms: Some(7 * 86_400_000), ..Checkup::default() };
    for (kind, address) in members.chain(nodes) {
        upgrade.servers.push(version::server(kind, address, address, Some(Software::own())));
        checkup.servers.push(report(kind, address));
    }

    let mut locker = LockerInfo::default();
    locker.name = "data".into();
    locker.replicas = 3;
    let mut scrub = ScrubReport::default();
    scrub.number = 1;
    scrub.ended_unix_ms = NOW_UNIX_MS;
    Facts {
        now_unix_ms: NOW_UNIX_MS,
        status,
        lockers: Ok(vec![locker]),
        upgrade: Ok(upgrade),
        scrub: Ok(scrub),
        checkup: Ok(checkup),
        encryption: Ok(Default::default()),
    }
}

fn member(number: u8) -> MemberStatus {
    let mut member = MemberStatus::default();
    member.address = format!("member-{number}:1");
    member.voter = true;
    member.up = true;
    member.volume_percent = Some(20);
    member
}

fn disk(number: u8) -> DiskStatus {
    let mut disk = DiskStatus::default();
    disk.node = format!("node-{number}");
    disk.address = format!("node-{number}:1");
    disk.zone = Some(format!("zone-{number}"));
    disk.tier = Some(Tier::Ssd);
    disk.up = true;
    disk.capacity_bytes = 1000;
    disk
}

fn space() -> Space {
    let mut space = Space::default();
    space.replicas = 3;
    space.lockers = 1;
    space.nodes = 4;
    space.usable_bytes = 1200;
    space.capacity_bytes = 1200;
    space
}

fn report(kind: &str, address: &str) -> ServerVitals {
    let in_a_year = Some(NOW_UNIX_S + 365 * 86_400);
    let vitals = Vitals {
        unix_ms: NOW_UNIX_MS,
        certificate_ends_unix_s: in_a_year,
        ca_ends_unix_s: in_a_year,
    };
    ServerVitals { kind: kind.into(), address: address.into(), vitals, clock_ahead_ms: 0 }
}
