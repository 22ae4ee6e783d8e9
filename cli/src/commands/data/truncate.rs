//! `berth truncate`.

use anyhow::Result;
use berth_client::{Client, Condition};
use clap::Args;

use crate::input::location::Location;
use crate::output::{Output, Record};
use crate::units;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth truncate docs/log 0
  berth truncate images/disk.raw 1Ti             # a hole takes no space")]
pub struct Truncate {
    /// The object
    #[arg(value_name = "LOCKER/NAME", value_parser = Location::named)]
    object: Location,
    /// Its new size
    #[arg(value_parser = units::size)]
    size: u64,
    /// Fail unless the object is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

impl Truncate {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let condition = self.if_version.map_or(Condition::Always, Condition::Version);
        let info = self.object.object(client).only_if(condition).truncate(self.size).await?;
        let size = units::count(info.size, "byte");
        let text = format!("{} has {size}, version {}", self.object, info.version);
        output.line(info.json(), text).await
    }
}
