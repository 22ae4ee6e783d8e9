//! Runs a read's filters in this process, cut into the parts that osd-nodes would run.

use std::ops::Range;
use std::pin::pin;

use anyhow::{Result, bail};
use berth_client::{Bytes, ErrorKind, LocalInput, LocalRun, ObjectReader};
use berth_runtime::split::{Source, Split};
use berth_runtime::{Chain, Limits, Memory, RunKind, Runtime, Writer, pipe};
use berth_types::function::{Scope, common_scope};
use berth_types::tenant::Payer;
use clap::ValueEnum;
use futures_util::{StreamExt, stream};
use tokio::sync::OnceCell;

use crate::transfer::Content;

const STRIPES_AT_ONCE: usize = 4;

/// Where a read's filters run.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Place {
    /// On the osd-nodes, so that only the output crosses the network
    Osd,
    /// In this process
    Client,
    /// Here if the first node has more functions to run than threads
    Auto,
}

struct Input(LocalInput);

impl Source for Input {
    async fn read(&mut self, range: Range<u64>) -> berth_client::Result<Bytes> {
        self.0.read(range).await
    }
}

/// What `reader` gives, with its filters run at `place`. A read with no filters passes through. For
/// `Auto`, the reader must have been opened `unless_busy`.
pub async fn filter_at(mut reader: ObjectReader, place: Place) -> Result<Content> {
    let Some(run) = reader.local_run().filter(|_| place != Place::Osd) else {
        return Ok(reader.into());
    };
    let sealed = run.steps.iter().find(|step| step.sealed.is_some());
    if place == Place::Auto {
        loop {
            match reader.next_bytes().await {
                Err(error) if error.kind() != ErrorKind::Busy => return Err(error.into()),
                Err(_) if sealed.is_none() => break,
                // Asking again waits its turn.
                Err(_) => {}
                Ok(first) => return Ok(Content::Resumed(first, reader)),
            }
        }
    }
    if let Some(step) = sealed {
        bail!("{} is attached with a key that only osd-nodes get: use --at osd", step.name);
    }

    static RUNTIME: OnceCell<Runtime> = OnceCell::const_new();
    let threads =
        std::thread::available_parallelism().map_or(1, |cores| cores.get().min(STRIPES_AT_ONCE));
    let runtime = RUNTIME
        .get_or_try_init(async || Runtime::new(Limits { threads, ..Limits::default() }))
        .await?;
    let mut functions = Vec::new();
    for step in &run.steps {
        let code = |hash| run.code(step.name.clone(), hash);
        functions.push(runtime.prepare(RunKind::Read, Payer::CLUSTER, step.clone(), code).await?);
    }
    let chain = Chain::new(runtime, Memory::unlimited(), functions);
    let stripe_bytes = run.stripe_bytes;
    let split = Split { chain, scope: common_scope(&run.steps, stripe_bytes), stripe_bytes };
    let (writer, output) = pipe();
    let whole = reader.range();
    tokio::spawn(async move {
        let outcome = run_filters(&run, &split, whole, &writer).await;
        writer.end(outcome).await;
    });
    Ok(Content::FilteredLocally(output))
}

/// Filters `whole` into `writer`: several stripes at once while each can run alone, and the rest as
/// one stream.
async fn run_filters(
    run: &LocalRun,
    split: &Split,
    whole: Range<u64>,
    writer: &Writer,
) -> berth_client::Result<()> {
    let mut rest = Some(whole.start);
    if split.scope != Scope::Object {
        let starts =
            (whole.start..whole.end.max(whole.start + 1)).step_by(split.stripe_bytes as usize);
        let whole = &whole;
        let stripe = |start| async move {
            (start, split.stripe(Input(run.input()), whole.clone(), start).await)
        };
        let mut outputs = pin!(stream::iter(starts).map(stripe).buffered(STRIPES_AT_ONCE));
        rest = loop {
            let Some((start, output)) = outputs.next().await else { break None };
            let Some(bytes) = output? else { break Some(start) };
            writer.write(bytes).await?;
        };
    }
    if let Some(start) = rest {
        let mut output = split.rest(Input(run.input()), whole, start).await?;
        while let Some(bytes) = output.next().await? {
            writer.write(bytes).await?;
        }
    }
    Ok(())
}
