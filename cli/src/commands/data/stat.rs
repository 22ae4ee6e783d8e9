//! `berth stat`.

use anyhow::Result;
use berth_client::{Client, VersionId};
use clap::Args;

use crate::input::location::Location;
use crate::output::{Output, describe_object};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth stat docs/report.pdf
  berth stat docs/report.pdf --json | jq .version")]
pub struct Stat {
    /// The object
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    object: Location,
    /// Show this version, by its id in `berth ls --versions`
    #[arg(long, value_name = "ID")]
    version: Option<VersionId>,
}

impl Stat {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let info = self.object.object_at(client, self.version)?.stat().await?;
        let (json, lines) = describe_object(&info);
        output.lines(json, lines).await
    }
}
