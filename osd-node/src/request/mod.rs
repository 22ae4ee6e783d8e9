//! A request's way through the node. The transport calls `admit` with the header alone, and then
//! `call` with the payload.
//!
//! Admission checks the capability, and waits for the locker's rate limit, for a permit to run any
//! functions, and for the disk's credit. Only then does the client send a large payload.

mod admit;
mod check;
mod filter;
mod filter_input;
mod read;
mod scan;
mod write;

use std::net::IpAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use admit::Admission;
use berth_buffer::Checked;
use berth_protocol::Request;
use berth_protocol::osd::{self, Message};
use berth_protocol::read::Readable;
use berth_transport::MemoryGuard;
use berth_transport::{Payers, Peer, Reply, Service};
use berth_types::error::require;
use berth_types::tenant::{Payer, TenantId};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use crate::disk::Purpose;
use crate::metrics::Operation;
use crate::node::Node;
use crate::piece::write::store;

/// What the node keeps for one connection.
pub struct Caller {
    is_server: bool,
    stream: filter::Stream,
}

/// A request, with all that it has waited for.
pub enum Admitted {
    Write { admission: Box<Admission>, crc: u32 },
    Replicate { admission: Box<Admission>, crc: u32 },
    Merge { admission: Box<Admission>, sources: Vec<Readable> },
    Copy { admission: Box<Admission>, source: Readable },
    Read { admission: Box<Admission>, range: Range<u32> },
    ReadShard { admission: Box<Admission>, range: Range<u32>, purpose: Purpose },
    Recode { admission: Box<Admission>, source: Readable },
    Find(osd::Find),
    Run(Box<filter::AdmittedRun>),
    Scan(Box<scan::AdmittedScan>),
    Check(osd::Check),
    Inventory(osd::Inventory),
    Probe(osd::Probe),
    Pull,
    Ping,
}

impl Service for Node {
    const SHARES_THREADS: bool = false;
    type Request = Message;
    type Caller = Caller;
    type Admitted = (Option<Operation>, Admitted);

    fn caller(&self, peer: Peer, _: IpAddr) -> Caller {
        Caller { is_server: matches!(peer, Peer::Server), stream: filter::Stream::default() }
    }

    async fn admit(
        &self,
        caller: &Caller,
        request: Message,
        payload_len: usize,
    ) -> Result<Self::Admitted> {
        check_sender(caller, &request, payload_len)?;
        let operation = Operation::of(&request);
        let outcome = admit_request(self, request, payload_len).await;
        if let Err(error) = &outcome {
            self.metrics.record(operation, Duration::ZERO, Some(error));
        }
        Ok((operation, outcome?))
    }

    fn payers(&self, (_, request): &Self::Admitted) -> Payers {
        let tenant = match request {
            Admitted::Write { admission, .. }
            | Admitted::Read { admission, .. }
            | Admitted::ReadShard { admission, purpose: Purpose::Read, .. } => {
                admission.copy.claims.lane().tenant
            }
            Admitted::Run(run) => run.tenant,
            Admitted::Scan(scan) => scan.copy.claims.lane().tenant,
            // The rest are the servers' own, or show no capability.
            _ => TenantId::STRANGERS,
        };
        Payers { request: Payer::tenant(tenant), connection: tenant }
    }

    async fn call(
        self: Arc<Self>,
        caller: Arc<Caller>,
        (operation, request): Self::Admitted,
        payload: Bytes,
    ) -> Result<Reply> {
        let started = Instant::now();
        let outcome = serve(&self, &caller, request, payload).await;
        self.metrics.record(operation, started.elapsed(), outcome.as_ref().err());
        outcome
    }
}

/// Refuses a request that this caller may not send, or that cannot have a payload and has one.
fn check_sender(caller: &Caller, request: &Message, payload_len: usize) -> Result<()> {
    match request {
        Message::Write(_) | Message::Read(_) => Ok(()),
        Message::ReadShard(_)
        | Message::Run(_)
        | Message::Scan(_)
        | Message::Pull(_)
        | Message::Ping(_) => require(payload_len == 0, || "that request has no payload".into()),
        _ if caller.is_server => Ok(()),
        _ => Err(ErrorKind::Denied.because("only this cluster's servers may send that")),
    }
}

/// Waits for all that a request needs.
///
/// The larger futures are boxed, so that plain writes and reads do not carry their state.
async fn admit_request(node: &Node, request: Message, payload_len: usize) -> Result<Admitted> {
    Ok(match request {
        Message::Write(osd::Write { at, crc }) => {
            Admitted::Write { admission: admit::write(node, at, payload_len).await?.into(), crc }
        }
        Message::Replicate(osd::Replicate { at, crc }) => Admitted::Replicate {
            admission: admit::replica(node, at, payload_len).await?.into(),
            crc,
        },
        Message::Merge(osd::Merge { at, sources }) => {
            let len = sources.iter().map(|source| source.len as usize).sum();
            let admission = admit::fetched_write(node, at, len, payload_len).await?.into();
            Admitted::Merge { admission, sources }
        }
        Message::Copy(osd::Copy { at, source }) => {
            let admission =
                admit::fetched_write(node, at, source.len as usize, payload_len).await?.into();
            Admitted::Copy { admission, source }
        }
        Message::Read(osd::Read { at, range }) => Admitted::Read {
            admission: admit::read(node, at, &range, payload_len).await?.into(),
            range,
        },
        Message::ReadShard(request) => admit_shard(node, request, Purpose::Read).await?,
        Message::GatherShard(request) => admit_shard(node, request.0, Purpose::Gather).await?,
        Message::Recode(osd::Recode { at, source }) => {
            let admission =
                admit::fetched_write(node, at, source.len as usize, payload_len).await?.into();
            Admitted::Recode { admission, source }
        }
        Message::Find(request) => Admitted::Find(request),
        Message::Run(run) => Admitted::Run(Box::pin(filter::admit(node, *run.job)).await?.into()),
        Message::Scan(request) => {
            Admitted::Scan(Box::pin(scan::admit(node, request)).await?.into())
        }
        Message::Check(request) => Admitted::Check(request),
        Message::Inventory(request) => Admitted::Inventory(request),
        Message::Probe(request) => Admitted::Probe(request),
        Message::Pull(_) => Admitted::Pull,
        Message::Ping(_) => Admitted::Ping,
    })
}

async fn admit_shard(node: &Node, request: osd::ReadShard, purpose: Purpose) -> Result<Admitted> {
    let osd::ReadShard { at, range } = request;
    let admission = admit::read_shard(node, at, &range, purpose).await?.into();
    Ok(Admitted::ReadShard { admission, range, purpose })
}

async fn serve(
    node: &Arc<Node>,
    caller: &Caller,
    request: Admitted,
    payload: Bytes,
) -> Result<Reply> {
    Ok(match request {
        Admitted::Write { admission, crc } => {
            let bytes = write::verify(payload, crc)?;
            reply::<osd::Write>(write::write(node, *admission, bytes).await?)
        }
        Admitted::Replicate { admission, crc } => {
            let bytes = write::verify(payload, crc)?;
            reply::<osd::Replicate>(store(node, &admission.copy, bytes).await?)
        }
        Admitted::Merge { admission, sources } => {
            reply::<osd::Merge>(Box::pin(write::merge(node, *admission, &sources)).await?)
        }
        Admitted::Copy { admission, source } => {
            Box::pin(write::copy(node, &admission.copy, &source)).await.map(reply::<osd::Copy>)?
        }
        Admitted::Read { admission, range } => {
            reply_with_bytes(read::read(node, *admission, range).await?)
        }
        Admitted::ReadShard { admission, range, purpose } => {
            reply_with_bytes(read::read_shard(node, *admission, range, purpose).await?)
        }
        Admitted::Recode { admission, source } => {
            reply::<osd::Recode>(Box::pin(write::recode(node, &admission.copy, &source)).await?)
        }
        Admitted::Find(request) => reply::<osd::Find>(check::find(node, request)?),
        Admitted::Run(run) => Box::pin(filter::run(node.clone(), *run, &caller.stream)).await?,
        Admitted::Pull => caller.stream.pull().await?,
        Admitted::Scan(scan) => Box::pin(scan::scan(node, *scan)).await?,
        Admitted::Check(request) => reply::<osd::Check>(check::check(node, request).await?),
        Admitted::Inventory(request) => reply::<osd::Inventory>(check::inventory(node, request)?),
        Admitted::Probe(probe) => {
            write::verify(payload, probe.crc).map(drop).map(reply::<osd::Probe>)?
        }
        Admitted::Ping => reply::<osd::Ping>(()),
    })
}

/// Encodes the response to a request of type `R`.
fn reply<R: Request>(response: R::Response) -> Reply {
    Reply::of(&response)
}

/// The response to a read of a piece or of a shard.
fn reply_with_bytes((bytes, memory): (Checked, MemoryGuard)) -> Reply {
    let reply = reply::<osd::Read>(bytes.crc());
    Reply { payload: bytes.into_bytes(), memory, ..reply }
}
