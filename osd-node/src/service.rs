//! A request's way through the node: authorize, wait for the limit and for credit, do, answer.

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

use crate::disk::Disk;
use crate::node::Node;
use crate::queue::{Purpose, Visit};

/// A copy of a piece on this node, with the checked right to touch it.
pub struct Granted {
    pub at: PieceAt,
    pub claims: Claims,
    pub disk: Arc<Disk>,
}

pub enum Admitted {
    Work(Box<(Granted, Work, Visit)>),
    Probe { crc: u32 },
}

pub enum Work {
    Write { crc: u32 },
    Replicate { crc: u32 },
    Read(Range<u32>),
    Merge(Vec<Readable>),
}

fn checked(payload: Bytes, crc: u32) -> Result<Checked> {
    Checked::verify(payload, crc).map_err(|mismatch| {
        ErrorKind::Corrupt.because(format!("the piece changed on its way: {mismatch}"))
    })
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

    async fn let_in(&self, at: PieceAt, work: &Work, payload: usize) -> Result<(Granted, Visit)> {
        let access = if matches!(work, Work::Read(_)) { Access::Read } else { Access::Write };
        let granted = self.authorize(at, access)?;
        let (purpose, len, end, payload_wanted) = match work {
            Work::Write { .. } => (Purpose::Write, payload, payload, payload),
            Work::Replicate { .. } => (Purpose::Replica, payload, payload, payload),
            Work::Read(range) => (Purpose::Read, range.len(), range.end as usize, 0),
            Work::Merge(sources) => {
                let len = sources.iter().map(|source| source.len as usize).sum();
                (Purpose::Write, len, len, 0)
            }
        };
        let (claims, most) = (&granted.claims, granted.claims.piece_bytes as usize);
        require(len > 0 && end <= most && payload == payload_wanted, || {
            format!("the request is empty, or goes past the capability's {most} bytes")
        })?;
        let is_copy = matches!(purpose, Purpose::Replica);
        if !is_copy {
            self.pay(claims, len as u64).await?;
        }
        let visit = granted.disk.queue.admit(claims.payer(), purpose, len as u32).await?;
        if !is_copy {
            self.gate.check_ahead(claims)?;
        }
        Ok((granted, visit))
    }

    async fn serve(
        self: &Arc<Self>,
        granted: Granted,
        work: Work,
        mut visit: Visit,
        payload: Bytes,
    ) -> Result<Reply> {
        Ok(match work {
            Work::Write { crc } => {
                Reply::of(&self.write(granted, checked(payload, crc)?, visit).await?)
            }
            Work::Replicate { crc } => {
                Reply::of(&self.store(&granted, checked(payload, crc)?).await?)
            }
            Work::Merge(sources) => {
                let joined = self.join(&sources).await?;
                Reply::of(&self.write(granted, joined, visit).await?)
            }
            Work::Read(range) => {
                let bytes = self.read(&granted, range).await?;
                visit.delivered = bytes.bytes().len() as u64;
                let reply = Reply::of(&bytes.crc());
                Reply { payload: bytes.into_bytes(), memory: Some(Box::new(visit)), ..reply }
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
        let (at, work) = match (request, peer) {
            (Request::Write { at, crc }, _) => (at, Work::Write { crc }),
            (Request::Read { at, range }, _) => (at, Work::Read(range)),
            (Request::Replicate { at, crc }, Peer::Server) => (at, Work::Replicate { crc }),
            (Request::Merge { at, sources }, Peer::Server) => (at, Work::Merge(sources)),
            (Request::Probe { crc }, Peer::Server) => return Ok(Admitted::Probe { crc }),
            _ => return Err(ErrorKind::Denied.because("only this cluster's servers may send that")),
        };
        let refused = |error: &_| self.meter(&work).record(Default::default(), Some(error));
        let (granted, visit) = self.let_in(at, &work, payload).await.inspect_err(refused)?;
        Ok(Admitted::Work(Box::new((granted, work, visit))))
    }

    async fn call(
        self: Arc<Self>,
        _: Arc<Peer>,
        request: Admitted,
        payload: Bytes,
    ) -> Result<Reply> {
        let (granted, work, visit) = match request {
            Admitted::Work(admitted) => *admitted,
            Admitted::Probe { crc } => return checked(payload, crc).map(|_| Reply::of(&())),
        };
        let (meter, started) = (self.meter(&work), Instant::now());
        let outcome = self.serve(granted, work, visit, payload).await;
        meter.record(started.elapsed(), outcome.as_ref().err());
        outcome
    }
}
