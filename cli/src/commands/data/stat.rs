//! `berth stat`.

use anyhow::Result;
use berth_client::Client;
use clap::Args;

use crate::input::location::Location;
use crate::output::Output;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth stat docs/report.pdf
  berth stat docs/report.pdf --json | jq .version")]
pub struct Stat {
    /// The object
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    object: Location,
}

impl Stat {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        output.record(&self.object.object(client).stat().await?).await
    }
}
