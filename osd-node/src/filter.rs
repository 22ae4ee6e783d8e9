//! Reads through filters: one stripe in one answer, or a stream that the client pulls.

use std::sync::Arc;
use std::time::Duration;

use berth_auth::capability::FilterCapability;
use berth_buffer::crc32c;
use berth_protocol::osd::{FilterJob, Output, Portion};
use berth_protocol::read::Readable;
use berth_runtime::split::Split;
use berth_runtime::{Lane, Reader, Slot};
use berth_transport::Reply;
use berth_types::error::require;
use berth_types::function::common_scope;
use berth_types::limits::OBJECT_MAX_BYTES;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::sync::{Mutex, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use crate::input::Input;
use crate::node::Node;

/// A stream's answer goes when it has this many bytes, or its first has waited this long.
const BATCH_BYTES: usize = 1 << 20;
const BATCH_WAIT: Duration = Duration::from_millis(50);
/// A pull is answered this soon even with nothing, so that a closed connection ends its run.
const PULL_WAIT: Duration = Duration::from_secs(1);

/// Bytes, and whether they are the last.
type Batch = Result<(Bytes, bool)>;

/// A connection's one stream. Dropping it ends the run.
#[derive(Default)]
pub struct Stream(Mutex<Option<mpsc::Receiver<Batch>>>);

/// A run that has its place.
pub struct Filtering {
    run: FilterJob,
    split: Split,
    slot: Slot,
}

fn reply(bytes: Bytes, output: fn(u32) -> Output) -> Reply {
    let reply = Reply::of(&output(crc32c(&bytes)));
    Reply { payload: bytes, ..reply }
}

impl Node {
    pub async fn admit_run(&self, mut run: FilterJob) -> Result<Filtering> {
        let FilterCapability { claims, steps, .. } =
            self.keyring.open_filter_capability(&run.filter_capability)?;
        self.gate.pass(&claims, || ())?;
        let Portion { whole, start, .. } = &run.portion;
        require(
            (whole.start..=whole.end).contains(start) && whole.end <= OBJECT_MAX_BYTES,
            || "the run starts outside its range".into(),
        )?;
        if run.unless_busy && self.runtime.is_busy() {
            return Err(
                ErrorKind::Busy.because(format!("{} has many functions to run", self.config.node))
            );
        }
        // The client chose these extents, and must not choose what a sealed key is used on.
        let ours =
            |extent: &Readable| extent.capability.claims().is_ok_and(|c| c.locker == claims.locker);
        if steps.iter().any(|step| step.sealed.is_some()) || !run.extents.iter().all(ours) {
            run.located = 0..0;
        }
        let (scope, stripe_bytes) = (common_scope(&steps, claims.piece_bytes), claims.piece_bytes);
        let split = Split { chain: self.prepare(claims.locker, steps).await?, scope, stripe_bytes };
        Ok(Filtering { run, split, slot: self.runtime.admit(Lane::Read, claims.locker).await })
    }

    pub async fn filter(self: Arc<Self>, filtering: Filtering, stream: &Stream) -> Result<Reply> {
        let Filtering {
            run: FilterJob { filter_capability, portion, extents, located, .. },
            split,
            slot,
        } = filtering;
        let (input, Portion { whole, start, rest }) =
            (Input { node: self, filter_capability, extents, located }, portion);
        if !rest {
            return Ok(match split.stripe(input, whole, start).await? {
                Some(bytes) => Reply { memory: Some(Box::new(slot)), ..reply(bytes, Output::Last) },
                None => Reply::of(&Output::Unsplit),
            });
        }
        let (batches, pulled) = mpsc::channel(1);
        *stream.0.lock().await = Some(pulled);
        tokio::spawn(async move {
            let _slot = slot;
            let run = async { pump(split.rest(input, whole, start).await?, &batches).await };
            tokio::select! {
                outcome = run => if let Err(error) = outcome {
                    _ = batches.send(Err(error)).await;
                },
                () = batches.closed() => {}
            }
        });
        stream.pull().await
    }
}

/// Gathers the output ahead of the pulls, so that the filters run while an answer travels.
async fn pump(mut output: Reader, batches: &mpsc::Sender<Batch>) -> Result<()> {
    loop {
        let (mut bytes, mut next) = (Vec::new(), output.next().await?);
        let deadline = Instant::now() + BATCH_WAIT;
        while let Some(chunk) = &mut next {
            output.unread(chunk.split_off(chunk.len().min(BATCH_BYTES - bytes.len())));
            bytes.extend_from_slice(chunk);
            if bytes.len() == BATCH_BYTES {
                break;
            }
            let Ok(more) = timeout_at(deadline, output.next()).await else { break };
            next = more?;
        }
        if batches.send(Ok((bytes.into(), next.is_none()))).await.is_err() || next.is_none() {
            return Ok(());
        }
    }
}

impl Stream {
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
