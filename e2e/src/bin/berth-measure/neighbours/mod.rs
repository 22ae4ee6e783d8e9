//! What one tenant can do to the others.
//!
//! `loads` names the loads, and `flood` makes them. `victims` are the other tenants, who measure.
//! `isolation` holds Berth to its targets beside each load, `peers` compares it with MinIO and
//! SeaweedFS, and `cost` finds what fairness costs a tenant that is alone.

mod cost;
mod fault;
mod flood;
mod http;
mod isolation;
mod loads;
mod memory;
mod peers;
mod tenant;
mod testbed;
mod victims;

use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, value_parser};

use self::isolation::Witnesses;
use self::loads::Load;

/// Runs each load beside other tenants, and fails if a target is missed. Only a run of all loads at
/// their full size writes its tables into docs/performance.md.
#[derive(Parser)]
#[command(bin_name = "berth-measure neighbours", args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    other: Option<Other>,
    #[command(flatten)]
    plan: Plan,
}

#[derive(Subcommand)]
enum Other {
    /// The S3 loads and the lone PUT on Berth, MinIO and SeaweedFS
    Peers(peers::Arguments),
    /// A lone tenant's speed, against that with another build
    Cost(cost::Arguments),
}

/// Which loads run, how large they are, and for how long.
#[derive(Args)]
struct Plan {
    /// Only these loads
    loads: Vec<Load>,
    /// Only beside these tenants [default: each kind in turn]
    #[arg(long)]
    beside: Option<Witnesses>,
    /// How long each load is measured
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// How long the lone PUT is measured with nothing beside it
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=600))]
    quiet_seconds: u64,
    /// Divide the loads' counts and the reserved floors by this, for a trial
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u64).range(1..=100))]
    shrink: u64,
}

impl Plan {
    fn includes(&self, load: Load) -> bool {
        self.loads.is_empty() || self.loads.contains(&load)
    }

    fn is_whole(&self) -> bool {
        self.loads.is_empty() && self.shrink == 1
    }

    fn witnesses(&self) -> Vec<Witnesses> {
        self.beside.map_or(vec![Witnesses::Lone, Witnesses::Reserved], |kind| vec![kind])
    }

    fn span(&self) -> Duration {
        Duration::from_secs(self.seconds)
    }

    fn quiet_span(&self) -> Duration {
        Duration::from_secs(self.quiet_seconds)
    }
}

/// `arguments` start with this measurement's own name.
pub fn run(arguments: &[String]) -> ExitCode {
    let arguments = Arguments::parse_from(arguments);
    berth_e2e::allow_many_files();
    let verdict = match arguments.other {
        None => isolation::run(&arguments.plan),
        Some(Other::Peers(arguments)) => peers::run(&arguments),
        Some(Other::Cost(arguments)) => cost::run(&arguments),
    };
    verdict.announce()
}
