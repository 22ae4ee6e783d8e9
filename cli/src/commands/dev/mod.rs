//! `berth dev`, which runs each server of a small cluster as a child process.

mod children;
mod directory;
mod plan;
mod readiness;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use berth_client::Config;
use berth_client::Erasure;
use clap::{Args, value_parser};
use serde_json::json;

use self::children::Children;
use self::directory::Directory;
use self::plan::Plan;
use super::serve::lifecycle_day;
use crate::input::env_file::quote;
use crate::output::Output;
use crate::output::failure::tell;
use crate::process::signals::StopSignals;
use crate::units::{self, count};

const DEFAULT_DIR: &str = ".berth";

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth dev
  berth dev --osds 3 --disks 2                   # enough for `locker create --erasure 4+2`
  berth dev --metadata 3 --osds 5 --dir /tmp/five --port 7500
  BERTH_LOG_LEVEL=debug berth dev                # the servers inherit the environment

Ctrl-C stops the servers. The data stays in the directory for the next run.")]
pub struct Dev {
    /// Where the cluster keeps its data, settings and logs
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
    /// How many osd-nodes to run
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u16).range(1..=32))]
    osds: u16,
    /// How many disks each osd-node has
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=16))]
    disks: u16,
    /// The scheme, such as 4+2, of a locker that names neither replicas nor a scheme
    #[arg(long, value_name = "K+M")]
    default_erasure: Option<Erasure>,
    /// How many metadata servers to run: 1, 3 or 5
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = members)]
    metadata: u16,
    /// The size of each new disk
    #[arg(long, value_name = "SIZE", default_value = "2Gi", value_parser = units::size)]
    disk_size: u64,
    /// The first of 100 ports on 127.0.0.1 that the cluster may use
    #[arg(long, default_value_t = 7400, value_parser = value_parser!(u16).range(1..=65_436))]
    port: u16,
    /// Shorten the day of lifecycle rules to this, for tests: 1s to 1d
    #[arg(long, value_name = "TIME", value_parser = lifecycle_day)]
    lifecycle_day: Option<Duration>,
    /// Use plain TCP
    #[arg(long)]
    no_tls: bool,
}

fn members(text: &str) -> Result<u16> {
    match text.parse() {
        Ok(members @ (1 | 3 | 5)) => Ok(members),
        _ => bail!("a cluster has 1, 3 or 5 metadata servers"),
    }
}

impl Dev {
    pub async fn run(self, output: Output) -> Result<()> {
        let mut signals = StopSignals::catch()?;
        let directory = Directory::lock(&self.dir)?;
        let plan = Plan {
            dir: directory.path().to_owned(),
            members: self.metadata,
            osds: self.osds,
            disks: self.disks,
            default_erasure: self.default_erasure,
            disk_bytes: self.disk_size,
            port: self.port,
            tls: !self.no_tls,
            lifecycle_day: self.lifecycle_day,
        };
        plan.check_default_erasure()?;
        directory.check(&plan)?;
        readiness::check_ports(&plan).await?;
        let config = directory.prepare(&plan)?;
        let mut children = Children::default();
        let outcome = tokio::select! {
            biased;
            _ = signals.next() => Ok(()),
            outcome = self.supervise(&plan, config, &mut children, output) => outcome,
        };
        children.stop(&mut signals).await;
        outcome
    }

    /// Starts the servers, and then reports each that ends. It returns only if the cluster does not
    /// start.
    async fn supervise(
        &self,
        plan: &Plan,
        config: Config,
        children: &mut Children,
        output: Output,
    ) -> Result<()> {
        for server in plan.servers() {
            children.start(server)?;
        }
        let status = tokio::select! {
            ready = readiness::until_writable(plan, config) => ready?,
            exited = children.next_exit() => {
                exited.show_log();
                bail!("{} failed to start ({}): see {}", exited.name, exited.status, exited.log);
            }
        };
        if status.upgrade_unfinished {
            tell(
                "note: an older release made this cluster, and can still open it. \
                 `berth upgrade finish` ends that, and turns on what is new",
            );
        }
        // The cluster is of use even if nobody reads this.
        _ = self.announce(plan, output).await;
        loop {
            let exited = children.next_exit().await;
            tell(format_args!("{} has ended ({}); the others go on", exited.name, exited.status));
            exited.show_log();
            tell(format_args!("to start it again: {}", exited.command));
        }
    }

    async fn announce(&self, plan: &Plan, output: Output) -> Result<()> {
        let env = plan.env_file();
        let mut lines = vec![
            format!(
                "ready: {} and {} at {}, TLS {}; S3 at {}",
                count(plan.members.into(), "metadata server"),
                count(plan.osds.into(), "osd-node"),
                plan.endpoint(),
                if plan.tls { "on" } else { "off" },
                plan.s3_url(),
            ),
            String::new(),
            "Ctrl-C stops the cluster. In another terminal, try:".into(),
            format!("  source {}", quote(&env)),
        ];
        if self.dir == Path::new(DEFAULT_DIR) {
            lines[3] += "   # not needed in this directory";
        }
        let steps =
            ["locker create docs", "put -r /usr/share/doc docs/", "get -r docs/ out", "status"];
        lines.extend(steps.map(|step| format!("  berth {step}")));
        lines.push("  aws s3 ls s3://docs/   # after the first line".into());
        let report =
            json!({ "ready": true, "endpoint": plan.endpoint(), "s3": plan.s3_url(), "env": env });
        output.lines(report, lines).await
    }
}
