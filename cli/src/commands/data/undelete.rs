//! `berth undelete`.

use anyhow::{Result, ensure};
use berth_client::{Client, UndeleteStep};
use clap::Args;
use futures_util::{Stream, TryStreamExt, stream};

use crate::input::location::Location;
use crate::input::moment;
use crate::output::{Output, Record, failure, show_exact_time};
use crate::transfer::{Batch, FILES_IN_FLIGHT};

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth undelete docs/report.pdf
  berth undelete -r docs/2026                    # all that has ever been deleted there
  berth undelete -r docs/2026 --at '10m ago' --dry-run
  berth undelete -r docs/ --at 2026-01-31T14:30:00+01:00

The locker must have had versioning: see `berth locker update --versioning on`.")]
pub struct Undelete {
    /// The object, or with -r the folder
    #[arg(value_name = "LOCKER/NAME")]
    target: Location,
    /// Take each name under the folder
    #[arg(short, long)]
    recursive: bool,
    /// Undo overwrites too, and delete what has been added since. Nothing is lost: each becomes an
    /// old version. A time with no zone is in UTC
    #[arg(long, value_name = "TIME", value_parser = moment::past)]
    at: Option<u64>,
    /// List what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Undelete {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self { target, recursive, at, dry_run } = self;
        target.require_writable()?;
        let is_whole = recursive || !target.name.is_empty();
        ensure!(is_whole, "name an object, or add -r to bring back all of {target}");
        let target = if recursive { target.folder() } else { target };

        let locker = client.locker(&target.locker);
        let mut plan = match recursive {
            true => locker.undelete(&target.name),
            false => locker.object(&target.name).undelete(),
        };
        if let Some(unix_ms) = at {
            failure::tell(format_args!("going back to {}", show_exact_time(unix_ms)));
            plan = plan.at(unix_ms);
        }
        // A name with no version at all was probably mistyped.
        let first = locker.versions(&target.name).page_size(1).next().await?;
        let is_known = first.is_some_and(|first| recursive || first.name == target.name);
        let first_step = plan.next().await?;
        ensure!(
            is_known || target.name.is_empty(),
            "{target} has no version: see `berth ls --versions {}`{}",
            target.locker,
            if recursive { "" } else { ", or add -r for a folder" }
        );

        let steps = stream::try_unfold((first_step, plan), async |(step, mut plan)| match step {
            Some(step) => anyhow::Ok(Some((step, (plan.next().await?, plan)))),
            None => Ok(None),
        });
        if dry_run {
            return output.stream(steps, UndeleteStep::COLUMNS).await;
        }
        apply_all(steps, &target.locker, output).await
    }
}

async fn apply_all(
    steps: impl Stream<Item = Result<UndeleteStep>>,
    locker: &str,
    output: Output,
) -> Result<()> {
    let batch = Batch::new("put back");
    let apply = async |step: UndeleteStep| {
        let shown = format!("{locker}/{}", step.name());
        let bytes = step.version().map_or(0, |(_, info)| info.used_bytes);
        let _memory = batch.admit(bytes).await?;
        let outcome = step.apply().await;
        batch.progress.advance(bytes);
        match outcome {
            Ok(false) => batch.skip(shown, "it has changed meanwhile"),
            outcome => batch.record(shown, outcome.map(|_| bytes).map_err(Into::into))?,
        }
        Ok(())
    };
    steps.try_for_each_concurrent(FILES_IN_FLIGHT, &apply).await?;
    batch.finish(output).await
}
