//! `berth rm`.

use anyhow::{Result, ensure};
use berth_client::{Client, Condition, ErrorKind, ObjectInfo, VersionId};
use clap::Args;
use futures_util::TryStreamExt;
use serde_json::json;

use crate::input::location::Location;
use crate::output::{OBJECT_NAMES, Output};
use crate::transfer::{Batch, FILES_IN_FLIGHT, objects_under};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth rm docs/report.pdf
  berth rm docs/lock --if-version 42
  berth rm -r docs/2025                          # docs/2025/a, but not docs/2025-old
  berth rm -r docs/2025 --dry-run
  berth rm docs/report.pdf --version 42          # for good, in a locker with versioning")]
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
    /// Delete this version or delete marker for good, by its id in `berth ls --versions`
    #[arg(long, value_name = "ID", conflicts_with_all = ["recursive", "if_version"])]
    version: Option<VersionId>,
    /// Delete the version in spite of a retention in governance mode. It needs the admin's key
    #[arg(long, requires = "version", conflicts_with_all = ["recursive", "if_version"])]
    bypass_governance: bool,
    /// List what -r would delete, and delete nothing
    #[arg(long, requires = "recursive", conflicts_with_all = ["version", "if_version", "bypass_governance"])]
    dry_run: bool,
}

impl Rm {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self { target, recursive, if_version, version, bypass_governance, dry_run } = self;
        target.require_writable()?;
        if dry_run {
            let objects = objects_under(&client.locker(&target.locker), &target.folder()).await?;
            return output.stream(objects, OBJECT_NAMES).await;
        }
        if recursive {
            return remove_folder(client, target.folder(), output).await;
        }
        ensure!(!target.name.is_empty(), "name an object, or add -r to delete all of {target}");
        if let Some(id) = version {
            let mut object = target.object(client).at_version(id);
            if bypass_governance {
                object = object.bypass_governance();
            }
            object.delete().await?;
            let json = json!({ "deleted": target.name, "version_id": id.to_string() });
            return output.line(json, format!("deleted version {id} of {target}")).await;
        }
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
