//! Checks each server's clock, certificates and release.

use std::time::Duration;

use berth_client::ServerVersion;
use berth_types::checkup::{Checkup, ServerVitals, Vitals};

use super::Facts;
use super::finding::{Findings, listed};
use crate::units::{show_duration, show_time};

/// This is well above the time that a report may take to reach the leader.
const SKEW_MAX_MS: u64 = 5000;
/// cert-manager renews a certificate 30 days before its end, so one that is this near was missed.
const EXPIRY_WARNING_S: i64 = 28 * 86_400;

pub fn clocks(facts: &Facts, findings: &mut Findings) {
    let Some(checkup) = reports(facts, findings) else { return };
    // The median is taken for the right time, as the leader's own clock may be the wrong one.
    let mut offsets: Vec<_> = checkup.servers.iter().map(|server| server.clock_ahead_ms).collect();
    offsets.sort_unstable();
    let Some(&median_ms) = offsets.get(offsets.len() / 2) else { return };
    let skewed = checkup.servers.iter().filter_map(|server| {
        let skew_ms = server.clock_ahead_ms.abs_diff(median_ms);
        let way = if server.clock_ahead_ms > median_ms { "ahead" } else { "behind" };
        let skew = show_duration(Duration::from_secs(skew_ms.saturating_add(500) / 1000));
        (skew_ms > SKEW_MAX_MS).then(|| format!("{} is {skew} {way}", name(server)))
    });
    if let Some(skewed) = listed(skewed) {
        findings.warn(
            "clock-skew",
            format!("clocks are off, which spoils objects' times and S3 signatures: {skewed}"),
            "run NTP on every host",
        );
    }
}

pub fn master_keys(facts: &Facts, findings: &mut Findings) {
    let Some(encryption) = findings.require(&facts.encryption) else { return };
    let is_up = |address: &&String| {
        facts.status.members.iter().any(|member| member.up && member.address == **address)
    };
    for key in encryption.master_keys.iter().filter(|key| key.lockers > 0) {
        if let Some(members) = listed(key.missing_at.iter().filter(is_up).cloned()) {
            findings.critical(
                "master-key-missing",
                format!(
                    "encrypted lockers need the master key {}, which is missing at {members}",
                    key.id
                ),
                "put it back into their --master-keys-file: without it that data is lost",
            );
        }
    }
}

pub fn certificates(facts: &Facts, findings: &mut Findings) {
    const RENEW: &str = "renew it with `berth secrets renew`, or see why the operator or \
                         cert-manager has not; servers need no restart";
    const REPLACE_CA: &str = "add a new CA to every server's and client's CA file, issue the \
                              certificates from it, and then drop the old one";
    let Some(checkup) = reports(facts, findings) else { return };
    let now_s = (facts.now_unix_ms / 1000) as i64;
    let ended = i64::MIN..now_s;
    let ending = now_s..now_s + EXPIRY_WARNING_S;
    let within = |times: &std::ops::Range<i64>, end_of: fn(&Vitals) -> Option<i64>| {
        listed(checkup.servers.iter().filter_map(|server| {
            let end_s = end_of(&server.vitals).filter(|end_s| times.contains(end_s))?;
            let end = show_time(u64::try_from(end_s).unwrap_or(0).saturating_mul(1000));
            Some(format!("{} ({end})", name(server)))
        }))
    };
    if let Some(servers) = within(&ended, |vitals| vitals.certificate_ends_unix_s) {
        let problem = format!("certificates have ended, so new connections fail: {servers}");
        findings.critical("certificate-expired", problem, RENEW);
    }
    if let Some(servers) = within(&ending, |vitals| vitals.certificate_ends_unix_s) {
        let problem = format!("certificates end soon, and new connections then fail: {servers}");
        findings.warn("certificate-expiring", problem, RENEW);
    }
    if let Some(servers) = within(&ended, |vitals| vitals.ca_ends_unix_s) {
        let problem = format!("every CA that these servers trust has ended: {servers}");
        findings.critical("ca-expired", problem, REPLACE_CA);
    }
    if let Some(servers) = within(&ending, |vitals| vitals.ca_ends_unix_s) {
        let problem = format!("every CA that these servers trust ends soon: {servers}");
        findings.warn("ca-expiring", problem, REPLACE_CA);
    }
}

pub fn upgrade(facts: &Facts, findings: &mut Findings) {
    let Some(upgrade) = findings.require(&facts.upgrade) else { return };
    let active = upgrade.active;
    let Some(newest) = upgrade.servers.iter().filter_map(|server| server.supports).max() else {
        return;
    };
    if newest <= active {
        return;
    }
    let behind =
        upgrade.behind().into_iter().map(|server| format!("{} {}", server.kind, server.address));
    let state = format!("version {active} is active, and servers support {newest}");
    match listed(behind) {
        Some(behind) => findings.warn(
            "upgrade-unfinished",
            format!("{state}, but not {behind}"),
            "run the new release on those, and then `berth upgrade finish`",
        ),
        None => findings.warn(
            "upgrade-unfinished",
            format!("{state}, whose features stay off"),
            "run `berth upgrade finish`; there is no way back after it",
        ),
    }
}

/// The servers' reports, if the leader has any. It notes each server that has made none.
fn reports<'a>(facts: &'a Facts, findings: &mut Findings) -> Option<&'a Checkup> {
    let checkup = findings.require(&facts.checkup)?;
    let is_silent = |known: &&ServerVersion| {
        !checkup
            .servers
            .iter()
            .any(|heard| heard.kind == known.kind && heard.address == known.address)
    };
    let known = findings.require(&facts.upgrade).into_iter().flat_map(|upgrade| &upgrade.servers);
    let silent =
        known.filter(is_silent).map(|server| format!("{} {}", server.kind, server.address));
    let reason = |silent| format!("these are down, or run an older release: {silent}");
    findings.unchecked.extend(listed(silent).map(reason));
    Some(checkup)
}

fn name(server: &ServerVitals) -> String {
    format!("{} {}", server.kind, server.address)
}

#[cfg(test)]
mod tests {
    use super::super::example::{NOW_UNIX_S, codes, findings};
    use super::*;

    fn server(facts: &mut Facts, index: usize) -> &mut ServerVitals {
        &mut facts.checkup.as_mut().unwrap().servers[index]
    }

    #[test]
    fn a_clock_that_is_off_either_way_is_found() {
        assert!(codes(clocks, |facts| server(facts, 4).clock_ahead_ms = -5000).is_empty());
        for ahead_ms in [-5001, 5001, i64::MIN] {
            assert_eq!(
                codes(clocks, |facts| server(facts, 4).clock_ahead_ms = ahead_ms),
                ["clock-skew"]
            );
        }
    }

    #[test]
    fn a_leader_with_a_wrong_clock_is_named_and_not_all_the_others() {
        let found = findings(clocks, |facts| {
            (1..7).for_each(|at| server(facts, at).clock_ahead_ms = -60_000)
        });
        let problem = &found.found[0].problem;
        assert!(problem.ends_with(": metadata-server member-0:1 is 1m ahead"), "{problem}");
    }

    #[test]
    fn a_certificate_or_a_ca_near_or_past_its_end_is_found() {
        let in_days = |days: i64| Some(NOW_UNIX_S + days * 86_400);
        let own = |days| {
            codes(certificates, |facts| {
                server(facts, 5).vitals.certificate_ends_unix_s = in_days(days)
            })
        };
        let ca = |days| {
            codes(certificates, |facts| server(facts, 5).vitals.ca_ends_unix_s = in_days(days))
        };
        assert!(own(28).is_empty() && ca(28).is_empty());
        assert_eq!([own(27), ca(27)], [["certificate-expiring"], ["ca-expiring"]]);
        assert_eq!([own(-1), ca(-1)], [["certificate-expired"], ["ca-expired"]]);
    }

    #[test]
    fn a_server_that_does_not_report_is_named_as_unchecked() {
        for check in [clocks, certificates] {
            let found = findings(check, |facts| _ = facts.checkup.as_mut().unwrap().servers.pop());
            assert_eq!(
                found.unchecked,
                ["these are down, or run an older release: osd-node node-3:1"]
            );
        }
    }

    #[test]
    fn an_upgrade_is_unfinished_once_any_server_supports_more_than_is_active() {
        let with_old = |old: usize| {
            let found = findings(upgrade, |facts| {
                let status = facts.upgrade.as_mut().unwrap();
                status.active = 1;
                status.servers[..old].iter_mut().for_each(|server| server.supports = Some(1));
            });
            found.found.first().map(|finding| finding.problem.clone())
        };
        assert!(with_old(0).unwrap().ends_with("whose features stay off"));
        assert!(with_old(1).unwrap().ends_with("but not metadata-server member-0:1"));
        assert_eq!(with_old(7), None);
    }
}
