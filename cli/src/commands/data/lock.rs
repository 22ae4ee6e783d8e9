//! `berth retention` and `berth legal-hold`.

use anyhow::Result;
use berth_client::{Client, Object, ObjectInfo, RetentionMode, VersionId};
use clap::{Args, Subcommand};

use crate::input::location::Location;
use crate::input::moment;
use crate::output::{Output, describe_object};

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth retention set records/2026.csv --mode governance --until 30d
  berth retention set records/2026.csv --mode compliance --until 2099-01-01 --version 42
  berth retention clear records/2026.csv --bypass-governance

The locker needs --object-lock. `berth stat` shows a version's retention.")]
pub enum Retention {
    /// Set or extend a version's retention
    #[command(
        after_help = "Example:\n  berth retention set records/a --mode governance --until 30d"
    )]
    Set {
        #[command(flatten)]
        target: Target,
        /// governance, which the admin can bypass, or compliance, which nobody can end early
        #[arg(long)]
        mode: RetentionMode,
        /// When it ends: a date, or a span from now. A time with no zone is in UTC
        #[arg(long, value_name = "TIME", value_parser = moment::future)]
        until: u64,
        /// Shorten a retention in governance mode. It needs the admin's key
        #[arg(long)]
        bypass_governance: bool,
    },
    /// Remove a version's retention
    #[command(after_help = "Example:\n  berth retention clear records/a --bypass-governance")]
    Clear {
        #[command(flatten)]
        target: Target,
        /// Remove one in governance mode that has not ended. It needs the admin's key
        #[arg(long)]
        bypass_governance: bool,
    },
}

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth legal-hold set records/2026.csv
  berth legal-hold clear records/2026.csv --version 42

The locker needs --object-lock. `berth stat` shows a version's hold.")]
pub enum LegalHold {
    /// Keep a version until the hold is cleared
    #[command(after_help = "Example:\n  berth legal-hold set records/a")]
    Set(Target),
    /// Lift a version's hold. Its retention stays
    #[command(after_help = "Example:\n  berth legal-hold clear records/a")]
    Clear(Target),
}

#[derive(Args)]
pub struct Target {
    /// The object
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    object: Location,
    /// The version, by its id in `berth ls --versions` [default: the current one]
    #[arg(long, value_name = "ID")]
    version: Option<VersionId>,
}

impl Target {
    fn object(&self, client: &Client) -> Result<Object> {
        self.object.object_at(client, self.version)
    }
}

impl Retention {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let (target, retention, bypass_governance) = match self {
            Self::Set { target, mode, until, bypass_governance } => {
                (target, Some(berth_client::Retention::new(mode, until)), bypass_governance)
            }
            Self::Clear { target, bypass_governance } => (target, None, bypass_governance),
        };
        let mut object = target.object(client)?;
        if bypass_governance {
            object = object.bypass_governance();
        }
        show(&object.set_retention(retention).await?, output).await
    }
}

impl LegalHold {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let is_held = matches!(self, Self::Set(_));
        let (Self::Set(target) | Self::Clear(target)) = self;
        show(&target.object(client)?.set_legal_hold(is_held).await?, output).await
    }
}

async fn show(object: &ObjectInfo, output: Output) -> Result<()> {
    let (json, lines) = describe_object(object);
    output.lines(json, lines).await
}
