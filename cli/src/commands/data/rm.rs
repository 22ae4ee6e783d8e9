//! `berth rm`.

use anyhow::{Result, ensure};
use berth_client::{Client, Condition, ErrorKind, ObjectInfo};
use clap::Args;
use futures_util::TryStreamExt;
use serde_json::json;

use crate::input::location::Location;
use crate::output::Output;
use crate::transfer::{Batch, FILES_IN_FLIGHT, objects_under};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth rm docs/report.pdf
  berth rm docs/lock --if-version 42
  berth rm -r docs/2025                          # docs/2025/a, but not docs/2025-old")]
pub struct Rm {
    /// The object, or with -r the folder
    #[arg(value_name = "LOCKER/NAME")]
    target: Location,
    /// Delete each object under the folder
    #[arg(short, long, conflicts_with = "if_version")]
    recursive: bool,
    /// Fail unless the object is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

impl Rm {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self { target, recursive, if_version } = self;
        if recursive {
            return remove_folder(client, target.folder(), output).await;
        }
        ensure!(!target.name.is_empty(), "name an object, or add -r to delete all of {target}");
        let condition = if_version.map_or(Condition::Always, Condition::Version);
        target.object(client).only_if(condition).delete().await?;
        output.line(json!({ "deleted": target.name }), format!("deleted {target}")).await
    }
}

async fn remove_folder(client: &Client, folder: Location, output: Output) -> Result<()> {
    let locker = client.locker(&folder.locker);
    let batch = Batch::new("deleted");
    let remove = async |object: ObjectInfo| {
        let deleted = match locker.object(&object.name).delete().await {
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error.into()),
            _ => Ok(object.used_bytes),
        };
        batch.progress.advance(object.used_bytes);
        batch.record(format_args!("{}/{}", folder.locker, object.name), deleted)
    };
    let objects = objects_under(&locker, &folder).await?;
    objects.try_for_each_concurrent(FILES_IN_FLIGHT, &remove).await?;
    batch.finish(output).await
}
