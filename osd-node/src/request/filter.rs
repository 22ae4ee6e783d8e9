//! Reads through filters: one stripe in one answer, or a stream that the client pulls.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::FilterCapability;
use berth_buffer::crc32c;
use berth_protocol::osd::{FilterJob, Output, Portion, Run};
use berth_protocol::read::Readable;
use berth_runtime::split::Split;
use berth_runtime::{Reader, RunKind, RunPermit};
use berth_transport::Reply;
use berth_types::error::require;
use berth_types::function::common_scope;
use berth_types::limits::OBJECT_MAX_BYTES;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::sync::{Mutex, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::filter_input::Input;
use crate::functions::chain::{self, AdmittedChain};
use crate::node::Node;

/// A stream's answer goes when it has this many bytes, or its first has waited this long.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_WAIT: Duration = Duration::from_millis(50);
/// A pull is answered this soon even with nothing, so that a closed connection ends its run.
const PULL_WAIT: Duration = Duration::from_secs(1);

/// Some of the output, and whether it is the last.
type Batch = Result<(Bytes, bool)>;

/// A connection's one stream. Dropping it ends the run.
#[derive(Default)]
pub struct Stream(Mutex<Option<mpsc::Receiver<Batch>>>);

/// A run of filters that has a permit to run.
pub struct AdmittedRun {
    pub tenant: berth_types::tenant::TenantId,
    job: FilterJob,
    split: Split,
    permit: RunPermit,
}

fn reply(bytes: Bytes, output: fn(u32) -> Output) -> Reply {
    let reply = super::reply::<Run>(output(crc32c(&bytes)));
    Reply { payload: bytes, ..reply }
}

/// Checks the filter capability, waits for a permit to run its functions, and makes them ready.
pub async fn admit(node: &Node, mut job: FilterJob) -> Result<AdmittedRun> {
    let FilterCapability { claims, steps, .. } =
        node.keyring.open_filter_capability(&job.filter_capability)?;
    node.gate.check(&claims)?;
    let Portion { whole, start, .. } = &job.portion;
    require((whole.start..=whole.end).contains(start) && whole.end <= OBJECT_MAX_BYTES, || {
        "the run starts outside its range".into()
    })?;
    if job.unless_busy && node.runtime.is_busy() {
        return Err(
            ErrorKind::Busy.because(format!("{} has many functions to run", node.config.node))
        );
    }
    // The client chose these extents. They are dropped, and asked for again, if a sealed key would
    // be used on them or they are another locker's.
    let ours =
        |extent: &Readable| extent.capability.claims().is_ok_and(|c| c.locker == claims.locker);
    if steps.iter().any(|step| step.sealed.is_some()) || !job.extents.iter().all(ours) {
        job.located = 0..0;
    }
    let stripe_bytes = claims.piece_bytes;
    let scope = common_scope(&steps, stripe_bytes);
    let AdmittedChain { chain, permit } =
        chain::admit_steps(node, chain::payer(&claims), steps, RunKind::Read).await?;
    Ok(AdmittedRun {
        tenant: claims.lane().tenant,
        job,
        split: Split { chain, scope, stripe_bytes },
        permit,
    })
}

/// Runs the filters over one stripe, or starts them as a stream and gives its first bytes.
pub async fn run(node: Arc<Node>, admitted: AdmittedRun, stream: &Stream) -> Result<Reply> {
    let AdmittedRun {
        tenant: _,
        job: FilterJob { filter_capability, portion, extents, located, .. },
        split,
        permit,
    } = admitted;
    let input = Input { node, filter_capability, extents, located };
    let Portion { whole, start, rest } = portion;
    if !rest {
        return Ok(match split.stripe(input, whole, start).await? {
            Some(bytes) => Reply { memory: Some(Box::new(permit)), ..reply(bytes, Output::Last) },
            None => super::reply::<Run>(Output::Unsplit),
        });
    }
    let (batches, pulled) = mpsc::channel(1);
    *stream.0.lock().await = Some(pulled);
    tokio::spawn(async move {
        let run = async { pump(split.rest(input, whole, start).await?, &permit, &batches).await };
        let outcome = tokio::select! {
            outcome = run => outcome,
            () = batches.closed() => Ok(()),
        };
        // The place is freed first, as a paused reader may never take the error.
        drop((split, permit));
        if let Err(error) = outcome {
            _ = batches.send(Err(error)).await;
        }
    });
    stream.pull().await
}

/// Gathers the output ahead of the pulls, so that the filters run while an answer travels.
async fn pump(mut output: Reader, permit: &RunPermit, batches: &mpsc::Sender<Batch>) -> Result<()> {
    loop {
        let mut chunks = Vec::new();
        let mut len = 0;
        let mut next = output.next().await?;
        let deadline = Instant::now() + BATCH_WAIT;
        while let Some(chunk) = &mut next {
            output.unread(chunk.split_off(chunk.len().min(BATCH_BYTES - len)));
            len += chunk.len();
            chunks.push(std::mem::take(chunk));
            if len == BATCH_BYTES {
                break;
            }
            let Ok(more) = timeout_at(deadline, output.next()).await else { break };
            next = more?;
        }
        let bytes = permit.memory.join(chunks).await?;
        // A client cannot start a stream again once it has had some of the output.
        permit.memory.wait_without_limit();
        let sent = permit.wait_for_reader(batches.send(Ok((bytes, next.is_none())))).await?;
        if sent.is_err() || next.is_none() {
            return Ok(());
        }
    }
}

impl Stream {
    /// Gives the next output, or none if the filters have made none for a while.
    pub async fn pull(&self) -> Result<Reply> {
        let ended = || ErrorKind::Invalid.because("this connection has no stream");
        let mut batches = self.0.lock().await;
        Ok(match timeout(PULL_WAIT, batches.as_mut().ok_or_else(ended)?.recv()).await {
            Ok(batch) => match batch.ok_or_else(ended)?? {
                (bytes, true) => reply(bytes, Output::Last),
                (bytes, false) => reply(bytes, Output::More),
            },
            Err(_) => reply(Bytes::new(), Output::More),
        })
    }
}
