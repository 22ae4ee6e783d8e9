//! `berth doctor`. It gathers the [`Facts`], and hands them to each check. A check is a plain
//! function in `layout`, `servers` or `storage`.

#[cfg(test)]
mod example;
mod finding;
mod layout;
mod report;
mod servers;
mod storage;

use anyhow::Result;
use berth_client::EncryptionStatus;
use berth_client::{Client, ClusterStatus, LockerInfo, ScrubReport, UpgradeStatus, diagnosis};
use berth_types::checkup::Checkup;
use clap::Args;

use self::finding::Findings;
use self::report::Report;
use crate::connection::{self, Reached};
use crate::output::Output;
use crate::output::failure::Quiet;

type Check = fn(&Facts, &mut Findings);

/// Each check, under the name that the report gives it.
const CHECKS: [(&str, Check); 13] = [
    ("members", layout::members),
    ("nodes", layout::nodes),
    ("zones", layout::zones),
    ("disks", storage::disks),
    ("space", storage::space),
    ("volumes", storage::volumes),
    ("copies", storage::copies),
    ("scrub", storage::scrub),
    ("reservations", storage::reservations),
    ("clocks", servers::clocks),
    ("certificates", servers::certificates),
    ("master-keys", servers::master_keys),
    ("upgrade", servers::upgrade),
];

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth doctor
  berth doctor --json | jq -r '.findings[].code'

It changes nothing. It exits with 0 if it finds nothing, 3 for warnings, and 4 if anything is
critical.")]
pub struct Doctor {}

/// All that the checks go by. A part that could not be had holds the reason.
struct Facts {
    now_unix_ms: u64,
    status: ClusterStatus,
    lockers: Result<Vec<LockerInfo>, String>,
    upgrade: Result<UpgradeStatus, String>,
    scrub: Result<ScrubReport, String>,
    checkup: Result<Checkup, String>,
    encryption: Result<EncryptionStatus, String>,
}

impl Doctor {
    pub async fn run(self, output: Output) -> Result<()> {
        let report = match connection::unless_quorum_is_lost(Facts::gather).await? {
            Reached::Answer(facts) => examine(&facts),
            Reached::NoQuorum(loss) => Report::without_quorum(&loss, CHECKS.map(|(name, _)| name)),
        };
        output.lines(report.json(), report.lines()).await?;
        match report.exit_status() {
            0 => Ok(()),
            status => Err(Quiet::Status(status).into()),
        }
    }
}

impl Facts {
    async fn gather(client: &Client) -> Result<Self> {
        // This comes first, as a new leader answers it only once it has heard from the osd-nodes.
        let upgrade = client.upgrade_status().await;
        let status = client.status().await?;
        let (encryption, lockers, scrub, checkup) = tokio::join!(
            client.encryption_status(),
            client.lockers().collect(),
            client.scrub_report(),
            diagnosis::checkup(client)
        );
        Ok(Self {
            now_unix_ms: std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
            status,
            lockers: lockers.map_err(reason),
            upgrade: upgrade.map_err(reason),
            scrub: scrub.map_err(reason),
            checkup: checkup.map_err(reason),
            encryption: encryption.map_err(reason),
        })
    }
}

fn reason(error: berth_client::Error) -> String {
    match error.kind() {
        berth_client::ErrorKind::Unsupported => {
            "the leader runs an older release, which does not tell".into()
        }
        _ => error.to_string(),
    }
}

fn examine(facts: &Facts) -> Report {
    let run = |(name, check): (&'static str, Check)| {
        let mut findings = Findings::default();
        check(facts, &mut findings);
        (name, findings)
    };
    Report(CHECKS.map(run).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sound_cluster_passes_every_check() {
        let report = examine(&example::sound());
        assert_eq!(report.json()["passed"].as_array().unwrap().len(), CHECKS.len());
        assert_eq!(report.exit_status(), 0);
    }

    #[test]
    fn what_an_old_leader_does_not_tell_is_named_and_not_passed() {
        let mut facts = example::sound();
        facts.checkup = Err("it does not tell".into());
        facts.status.space.clear();
        facts.status.members.iter_mut().for_each(|member| member.volume_percent = None);
        let json = examine(&facts).json();
        let unchecked = json["unchecked"].as_array().unwrap().iter().map(|one| &one["check"]);
        assert_eq!(unchecked.collect::<Vec<_>>(), ["space", "volumes", "clocks", "certificates"]);
        assert_eq!(json["passed"].as_array().unwrap().len(), CHECKS.len() - 4);
    }

    #[test]
    fn the_exit_status_follows_the_worst_finding() {
        let mut facts = example::sound();
        facts.status.degraded_lockers.push("video".into());
        assert_eq!(examine(&facts).exit_status(), 3);
        facts.status.members_disagree = true;
        assert_eq!(examine(&facts).exit_status(), 4);
    }
}
