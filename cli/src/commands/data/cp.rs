//! `berth cp` and `berth mv`.

use anyhow::{Result, ensure};
use berth_client::{Client, Condition, ErrorKind, Object, ObjectInfo, VersionId};
use clap::Args;
use futures_util::TryStreamExt;

use crate::input::location::Location;
use crate::output::{Output, Record};
use crate::transfer::{Batch, FILES_IN_FLIGHT, objects_under};
use crate::units::show_size;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth cp docs/report.pdf archive/2026/         # to archive/2026/report.pdf
  berth cp docs/report.pdf docs/old.pdf --version 42
  berth cp -r docs@monday/2026 docs/2026-monday

No bytes move within a locker, or between lockers that store alike.")]
pub struct Cp {
    #[command(flatten)]
    ends: Ends,
    /// Copy this version of the source, by its id in `berth ls --versions`
    #[arg(long, value_name = "ID", conflicts_with = "recursive")]
    version: Option<VersionId>,
}

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth mv docs/draft.pdf docs/report.pdf --if-absent
  berth mv -r docs/2025 archive/2025

Within a locker, each object is renamed in one step.")]
pub struct Mv {
    #[command(flatten)]
    ends: Ends,
}

#[derive(Args)]
struct Ends {
    /// The object, or with -r the folder
    #[arg(value_name = "LOCKER/NAME")]
    source: Location,
    /// Its new name, or a folder that ends with /. With -r, the folder for what is in the source
    #[arg(value_name = "LOCKER/TARGET")]
    target: Location,
    /// Take each object under the folder
    #[arg(short, long, conflicts_with = "if_version")]
    recursive: bool,
    /// Fail if the target exists; with -r, skip those that do
    #[arg(long, conflicts_with = "if_version")]
    if_absent: bool,
    /// Fail unless the target is at this version
    #[arg(long, value_name = "VERSION")]
    if_version: Option<u64>,
}

#[derive(Clone, Copy)]
enum Act {
    Copy,
    Move,
}

impl Act {
    fn verb(self) -> &'static str {
        match self {
            Self::Copy => "copied",
            Self::Move => "moved",
        }
    }

    async fn apply(self, source: &Object, target: &Object) -> berth_client::Result<ObjectInfo> {
        match self {
            Self::Copy => source.copy_to(target).await,
            Self::Move => source.move_to(target).await,
        }
    }
}

impl Cp {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        self.ends.run(Act::Copy, self.version, client, output).await
    }
}

impl Mv {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        self.ends.source.require_writable()?;
        self.ends.run(Act::Move, None, client, output).await
    }
}

impl Ends {
    async fn run(
        self,
        act: Act,
        version: Option<VersionId>,
        client: &Client,
        output: Output,
    ) -> Result<()> {
        self.target.require_writable()?;
        let condition = match self.if_version {
            Some(version) => Condition::Version(version),
            None if self.if_absent => Condition::Absent,
            None => Condition::Always,
        };
        let Self { source, mut target, recursive, .. } = self;
        if recursive {
            return each_under(act, source.folder(), target.folder(), condition, client, output)
                .await;
        }

        ensure!(!source.name.is_empty(), "name an object, or add -r to take all of {source}");
        if target.is_folder() {
            let last_part = source.name.rsplit('/').next().unwrap_or_default();
            ensure!(!last_part.is_empty(), "add -r to take all that is under {source}");
            target.name.push_str(last_part);
        }
        ensure!(source != target || version.is_some(), "{source} is both source and target");
        let original = source.object_at(client, version)?;
        let info = act.apply(&original, &target.object(client).only_if(condition)).await?;
        let text = format!("{} {source} to {target} ({})", act.verb(), show_size(info.size));
        output.line(info.json(), text).await
    }
}

async fn each_under(
    act: Act,
    source: Location,
    target: Location,
    condition: Condition,
    client: &Client,
    output: Output,
) -> Result<()> {
    require_apart(client, &source, &target).await?;
    let from = client.locker(&source.locker);
    let to = client.locker(&target.locker);
    let batch = Batch::new(act.verb());
    let take = async |object: ObjectInfo| {
        let shown = format!("{}/{}", source.locker, object.name);
        let name = format!("{}{}", target.name, &object.name[source.name.len()..]);
        if name.is_empty() {
            batch.skip(shown, "it would have no name");
            return Ok(());
        }
        let _memory = batch.admit(object.used_bytes).await?;
        let outcome =
            act.apply(&from.object(&object.name), &to.object(name).only_if(condition)).await;
        batch.progress.advance(object.used_bytes);
        match outcome.as_ref().map_err(berth_client::Error::kind) {
            Err(ErrorKind::AlreadyExists) => batch.skip(shown, "its target exists"),
            Err(ErrorKind::NotFound) => batch.skip(shown, "it has been deleted"),
            _ => batch.record(shown, outcome.map(|info| info.used_bytes).map_err(Into::into))?,
        }
        Ok(())
    };
    objects_under(&from, &source).await?.try_for_each_concurrent(FILES_IN_FLIGHT, &take).await?;
    batch.finish(output).await
}

/// Refuses to write any name under the source. That could replace an object before it is taken, and
/// the listing could meet the new one and take it again.
async fn require_apart(client: &Client, source: &Location, target: &Location) -> Result<()> {
    if source.locker != target.locker {
        return Ok(());
    }
    ensure!(
        !target.name.starts_with(&source.name),
        "{target} is within {source}: go by way of another folder, or copy from a snapshot"
    );
    // Going up from a/b/ to a/ takes a/b/b/x to a/b/x.
    if let Some(rest) = source.name.strip_prefix(&target.name) {
        let repeated = format!("{}{rest}", source.name);
        if repeated.len() <= berth_types::limits::NAME_MAX_BYTES {
            let first =
                client.locker(&source.locker).objects(&repeated).page_size(1).next().await?;
            ensure!(
                first.is_none(),
                "what is under {}/{repeated} would land within {source}: go by way of another folder",
                source.locker
            );
        }
    }
    Ok(())
}
