//! A request's way through the node: authorize, wait for memory, do, answer.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use berth_buffer::Checked;
use berth_protocol::capability::{Access, Claims};
use berth_protocol::error::require;
use berth_protocol::meter::Meter;
use berth_protocol::object::Readable;
use berth_protocol::osd::{PieceAt, Request};
use berth_protocol::transport::{Peer, Reply, Service};
use berth_protocol::{ErrorKind, Result};
use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use crate::disk::Disk;
use crate::node::Node;

/// A copy of a piece on this node, with the checked right to touch it.
pub struct Granted {
    pub at: PieceAt,
    pub claims: Claims,
    pub disk: Arc<Disk>,
}

pub struct Admitted {
    granted: Granted,
    work: Work,
    memory: OwnedSemaphorePermit,
}

enum Work {
    Write { crc: u32 },
    Replicate { crc: u32 },
    Read(Range<u32>),
    Merge(Vec<Readable>),
}

impl Node {
    pub fn authorize(&self, at: PieceAt, access: Access) -> Result<Granted> {
        let claims = self.keyring.open(&at.capability)?;
        let names_disk = claims.replicas.iter().any(|replica| replica.disk == at.disk);
        if claims.access != access || !claims.covers(at.piece) || !names_disk {
            let message = format!("the capability does not allow that on piece {}", at.piece);
            return Err(ErrorKind::Denied.because(message));
        }
        self.gate.pass(&claims, || ())?;
        let disk = self.disk(at.disk).cloned().ok_or_else(|| {
            ErrorKind::Unavailable
                .because(format!("{} has no disk {}", self.config.address, at.disk))
        })?;
        Ok(Granted { at, claims, disk })
    }

    fn meter(&self, work: &Work) -> &Meter {
        match work {
            Work::Write { .. } => &self.metrics.writes,
            Work::Replicate { .. } => &self.metrics.replicas,
            Work::Read(_) => &self.metrics.reads,
            Work::Merge(_) => &self.metrics.merges,
        }
    }

    fn check(
        &self,
        peer: &Peer,
        at: PieceAt,
        work: &Work,
        payload: usize,
    ) -> Result<(Granted, u32)> {
        if matches!(work, Work::Replicate { .. } | Work::Merge(_)) && !matches!(peer, Peer::Server)
        {
            return Err(ErrorKind::Denied.because("only this cluster's servers may send that"));
        }
        let access = if matches!(work, Work::Read(_)) { Access::Read } else { Access::Write };
        let granted = self.authorize(at, access)?;
        let (len, end, payload_wanted) = match work {
            Work::Write { .. } | Work::Replicate { .. } => (payload, payload, payload),
            Work::Read(range) => (range.len(), range.end as usize, 0),
            Work::Merge(sources) => {
                let len = sources.iter().map(|source| source.len as usize).sum();
                (len, len, 0)
            }
        };
        let most = granted.claims.piece_bytes as usize;
        require(len > 0 && end <= most && payload == payload_wanted, || {
            format!("the request is empty, or goes past the capability's {most} bytes")
        })?;
        Ok((granted, len as u32))
    }

    async fn serve(self: &Arc<Self>, request: Admitted, payload: Bytes) -> Result<Reply> {
        let Admitted { granted, work, memory } = request;
        let checked = |crc| {
            Checked::verify(payload, crc).map_err(|mismatch| {
                ErrorKind::Corrupt.because(format!("the piece changed on its way: {mismatch}"))
            })
        };
        Ok(match work {
            Work::Write { crc } => Reply::of(&self.write(granted, checked(crc)?, memory).await?),
            Work::Replicate { crc } => Reply::of(&self.store(&granted, checked(crc)?).await?),
            Work::Merge(sources) => {
                let joined = self.join(&sources).await?;
                Reply::of(&self.write(granted, joined, memory).await?)
            }
            Work::Read(range) => {
                let bytes = self.read(&granted, range).await?;
                let reply = Reply::of(&bytes.crc());
                Reply { payload: bytes.into_bytes(), memory: Some(memory), ..reply }
            }
        })
    }
}

impl Service for Node {
    type Request = Request;
    type Caller = Peer;
    type Admitted = Admitted;

    fn caller(&self, peer: Peer) -> Peer {
        peer
    }

    async fn admit(&self, peer: &Peer, request: Request, payload: usize) -> Result<Admitted> {
        let (at, work, budget) = match request {
            Request::Write { at, crc } => (at, Work::Write { crc }, &self.memory.writes),
            Request::Replicate { at, crc } => (at, Work::Replicate { crc }, &self.memory.replicas),
            Request::Read { at, range } => (at, Work::Read(range), &self.memory.reads),
            Request::Merge { at, sources } => (at, Work::Merge(sources), &self.memory.writes),
        };
        let refused = |error: &_| self.meter(&work).record(Default::default(), Some(error));
        let (granted, len) = self.check(peer, at, &work, payload).inspect_err(refused)?;
        Ok(Admitted { granted, work, memory: budget.take(len).await })
    }

    async fn call(
        self: Arc<Self>,
        _: Arc<Peer>,
        request: Admitted,
        payload: Bytes,
    ) -> Result<Reply> {
        let (meter, started) = (self.meter(&request.work), Instant::now());
        let outcome = self.serve(request, payload).await;
        meter.record(started.elapsed(), outcome.as_ref().err());
        outcome
    }
}
