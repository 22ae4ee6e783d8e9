//! `berth touch`.

use anyhow::Result;
use berth_client::Client;
use clap::Args;

use crate::input::location::Location;
use crate::output::Output;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth touch docs/log
  berth touch jobs/7.lock --json | jq .created   # true for exactly one of racing callers")]
pub struct Touch {
    /// The object. One that exists is not changed
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    object: Location,
}

impl Touch {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let found = self.object.object(client).get_or_create().await?;
        output.created(found, self.object.to_string()).await
    }
}
