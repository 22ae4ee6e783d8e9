//! `berth ls`.

use anyhow::Result;
use berth_client::{Client, LockerInfo, ObjectInfo, ObjectVersion, Pages};
use clap::Args;

use crate::input::location::Location;
use crate::output::{OBJECT_NAMES, Output, Record};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth ls docs
  berth ls -l docs/2026/
  berth ls docs/report.pdf --versions
  berth ls docs --json | jq -r '.[] | select(.size == 0) | .name'")]
pub struct Ls {
    /// List the objects whose names start with PREFIX, at any depth [default: list the lockers]
    #[arg(value_name = "LOCKER[/PREFIX]")]
    prefix: Option<Location>,
    /// Start at the first name past this one
    #[arg(long, value_name = "NAME", requires = "prefix")]
    after: Option<String>,
    /// List every version and delete marker, the newest of each name first
    #[arg(long, requires = "prefix", conflicts_with = "after")]
    versions: bool,
    #[command(flatten)]
    detail: Detail,
}

/// How much a listing of objects says about each.
#[derive(Args)]
pub struct Detail {
    /// Show sizes, versions and times as well as names
    #[arg(short, long)]
    long: bool,
}

impl Detail {
    pub async fn print(self, objects: Pages<ObjectInfo>, output: Output) -> Result<()> {
        output.listing(objects, if self.long { ObjectInfo::COLUMNS } else { OBJECT_NAMES }).await
    }
}

impl Ls {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Some(Location { locker, name }) = self.prefix else {
            return output.listing(client.lockers(), LockerInfo::COLUMNS).await;
        };
        if self.versions {
            let versions = client.locker(locker).versions(&name);
            return output.listing(versions, ObjectVersion::COLUMNS).await;
        }
        let objects = client.locker(locker).objects_after(&name, &self.after.unwrap_or_default());
        self.detail.print(objects, output).await
    }
}
