//! A request's way through the node: authorize, wait for the limit and for credit, do, answer.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use berth_auth::capability::{Access, Claims};
use berth_auth::receipt::Fingerprint;
use berth_buffer::Checked;
use berth_metrics::Meter;
use berth_protocol::osd;
use berth_protocol::osd::{Message, PieceAt};
use berth_protocol::read::Readable;
use berth_protocol::write::Written;
use berth_runtime::Lane;
use berth_transport::{Peer, Reply, Service};
use berth_types::error::require;
use berth_types::id::{ChainId, DiskId, PieceId};
use berth_types::limits::{INLINE_MAX_BYTES, STRIPE_MAX_BYTES};
use berth_types::{ErrorKind, Result};
use bytes::Bytes;

use crate::coding::Coding;
use crate::disk::Disk;
use crate::filter::{Filtering, Stream};
use crate::node::Node;
use crate::queue::{Purpose, Visit};
use crate::scan::Scanning;

/// A copy of a piece on this node, with the checked right to touch it.
pub struct Granted {
    pub at: PieceAt,
    pub claims: Claims,
    pub disk: Arc<Disk>,
}

/// All that a request on a piece has waited for.
pub struct Entry {
    pub granted: Granted,
    pub visit: Visit,
    pub coding: Option<Coding>,
}

pub enum Admitted {
    Work(Box<(Entry, Work)>),
    Run(Box<Filtering>),
    Scan(Box<Scanning>),
    Pull,
    Probe { crc: u32 },
    Check { disk: DiskId, pieces: Vec<Fingerprint>, read: bool },
    Inventory(DiskId, PieceId),
}

pub enum Work {
    Write { crc: u32 },
    Replicate { crc: u32 },
    Read(Range<u32>),
    Merge(Vec<Readable>),
    Copy(Readable),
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
            Work::Copy(_) => &self.metrics.copies,
        }
    }

    async fn coding(&self, claims: &Claims, with_filters: bool, lane: Lane) -> Result<Coding> {
        // Boxed, so that requests with no function do not carry this state.
        let chain = Box::pin(self.chain(claims, with_filters)).await?;
        Ok(Coding(chain, self.runtime.admit(lane, claims.locker).await))
    }

    pub async fn let_in(&self, at: PieceAt, work: &Work, payload: usize) -> Result<Entry> {
        let access = if matches!(work, Work::Read(_)) { Access::Read } else { Access::Write };
        let granted = self.authorize(at, access)?;
        let (purpose, len, end, payload_wanted) = match work {
            Work::Write { .. } => (Purpose::Write, payload, payload, payload),
            Work::Replicate { .. } => (Purpose::Replica, payload, payload, payload),
            Work::Read(range) => (Purpose::Read, range.len(), range.end as usize, 0),
            Work::Copy(source) => (Purpose::Write, source.len as usize, source.len as usize, 0),
            Work::Merge(sources) => {
                let len = sources.iter().map(|source| source.len as usize).sum();
                (Purpose::Write, len, len, 0)
            }
        };
        let (claims, is_copy) = (&granted.claims, matches!(purpose, Purpose::Replica));
        let may_have_grown = is_copy && claims.chain != ChainId::NONE;
        let most = if may_have_grown { STRIPE_MAX_BYTES } else { claims.piece_bytes } as usize;
        require(len > 0 && end <= most && payload == payload_wanted, || {
            format!("the request is empty, or goes past the capability's {most} bytes")
        })?;
        if !is_copy {
            // Any part of a row group costs the disk all of it.
            let whole = claims.shape.as_ref().and(claims.stored).map_or(0, |(piece, _)| piece.len);
            self.pay(claims, (len as u64).max(whole.into())).await?;
        }
        let coding = match work {
            _ if claims.chain == ChainId::NONE && claims.shape.is_none() => None,
            Work::Write { .. } if len <= INLINE_MAX_BYTES => {
                Some(self.coding(claims, true, Lane::Inline).await?)
            }
            Work::Write { .. } => Some(self.coding(claims, true, Lane::Piece).await?),
            Work::Read(_) => Some(self.coding(claims, false, Lane::Piece).await?),
            // A merge's sources need places of their own first.
            Work::Replicate { .. } | Work::Merge(_) | Work::Copy(_) => None,
        };
        let len = claims.stored.map_or(len as u32, |(stored, _)| stored.len);
        let visit = granted.disk.queue.admit(claims.payer(), purpose, len).await?;
        if !is_copy {
            self.gate.check_ahead(claims)?;
        }
        Ok(Entry { granted, visit, coding })
    }

    async fn serve(self: &Arc<Self>, entry: Entry, work: Work, payload: Bytes) -> Result<Reply> {
        if let Work::Read(range) = work {
            let (bytes, memory) = self.read(entry, range).await?;
            let reply = Reply::of(&bytes.crc());
            return Ok(Reply { payload: bytes.into_bytes(), memory: Some(memory), ..reply });
        }
        let Entry { granted, visit, coding } = entry;
        let written = match (work, coding) {
            (Work::Write { crc }, None) => self.write(granted, checked(payload, crc)?, visit).await,
            (Work::Write { crc }, Some(coding)) => {
                drop(visit);
                Box::pin(self.write_through(granted, coding, checked(payload, crc)?)).await
            }
            (Work::Merge(sources), _) => Box::pin(self.merge(granted, &sources, visit)).await,
            (Work::Replicate { crc }, _) => {
                return Ok(Reply::of(&self.store(&granted, checked(payload, crc)?).await?));
            }
            (Work::Copy(source), _) => {
                let bytes = checked(Box::pin(self.fetch_near(&source)).await?, source.piece_crc)?;
                return self.store(&granted, bytes).await.map(|_| Reply::of(&()));
            }
            (Work::Read(_), _) => unreachable!("it is answered above"),
        };
        Ok(Reply::of(&written?))
    }

    async fn merge(
        self: &Arc<Self>,
        granted: Granted,
        sources: &[Readable],
        visit: Visit,
    ) -> Result<Written> {
        if granted.claims.chain == ChainId::NONE {
            return self.write(granted, self.join(sources).await?, visit).await;
        }
        // Decoding the sources waits for places whose holders may be waiting for this credit.
        drop(visit);
        let joined = self.join(sources).await?;
        let coding = self.coding(&granted.claims, false, Lane::Piece).await?;
        self.write_through(granted, coding, joined).await
    }
}

/// Counts a request, with its time and its error.
async fn metered<F: Future<Output = Result<Reply>>>(
    meter: &Meter,
    serve: impl FnOnce() -> F,
) -> Result<Reply> {
    let started = Instant::now();
    let outcome = serve().await;
    meter.record(started.elapsed(), outcome.as_ref().err());
    outcome
}

impl Service for Node {
    type Request = Message;
    type Caller = (Peer, Stream);
    type Admitted = Admitted;

    fn caller(&self, peer: Peer) -> Self::Caller {
        (peer, Stream::default())
    }

    async fn admit(
        &self,
        (peer, _): &Self::Caller,
        request: Message,
        payload: usize,
    ) -> Result<Admitted> {
        let (at, work) = match (request, peer) {
            (Message::Write(osd::Write { at, crc }), _) => (at, Work::Write { crc }),
            (Message::Read(osd::Read { at, range }), _) => (at, Work::Read(range)),
            (Message::Replicate(osd::Replicate { at, crc }), Peer::Server) => {
                (at, Work::Replicate { crc })
            }
            (Message::Merge(osd::Merge { at, sources }), Peer::Server) => {
                (at, Work::Merge(sources))
            }
            (Message::Copy(osd::Copy { at, source }), Peer::Server) => (at, Work::Copy(source)),
            (Message::Check(osd::Check { disk, pieces, read }), Peer::Server) => {
                return Ok(Admitted::Check { disk, pieces, read });
            }
            (Message::Inventory(osd::Inventory { disk, from }), Peer::Server) => {
                return Ok(Admitted::Inventory(disk, from));
            }
            (Message::Probe(osd::Probe { crc }), Peer::Server) => {
                return Ok(Admitted::Probe { crc });
            }
            (
                Message::Run(_)
                | Message::Scan(_)
                | Message::Pull(osd::Pull)
                | Message::Ping(osd::Ping),
                _,
            ) if payload > 0 => {
                return Err(ErrorKind::Invalid.because("that request has no payload"));
            }
            (Message::Run(osd::Run { job: run }), _) => {
                let refused = |error: &_| self.metrics.runs.record(Default::default(), Some(error));
                let filtering = Box::pin(self.admit_run(*run)).await.inspect_err(refused)?;
                return Ok(Admitted::Run(filtering.into()));
            }
            (Message::Scan(osd::Scan { at, rows, plan }), _) => {
                let refused =
                    |error: &_| self.metrics.scans.record(Default::default(), Some(error));
                let scanning = Box::pin(self.admit_scan(at, rows, plan.into())).await;
                return Ok(Admitted::Scan(scanning.inspect_err(refused)?.into()));
            }
            (Message::Pull(osd::Pull), _) => return Ok(Admitted::Pull),
            (Message::Ping(osd::Ping), _) => {
                return Ok(Admitted::Probe { crc: berth_buffer::crc32c(&[]) });
            }
            _ => return Err(ErrorKind::Denied.because("only this cluster's servers may send that")),
        };
        let refused = |error: &_| self.meter(&work).record(Default::default(), Some(error));
        let entry = self.let_in(at, &work, payload).await.inspect_err(refused)?;
        Ok(Admitted::Work(Box::new((entry, work))))
    }

    async fn call(
        self: Arc<Self>,
        caller: Arc<Self::Caller>,
        request: Admitted,
        payload: Bytes,
    ) -> Result<Reply> {
        match request {
            Admitted::Work(admitted) => {
                let (entry, work) = *admitted;
                metered(self.meter(&work), || self.serve(entry, work, payload)).await
            }
            Admitted::Run(run) => {
                metered(&self.metrics.runs, || Box::pin(self.clone().filter(*run, &caller.1))).await
            }
            Admitted::Scan(scan) => {
                metered(&self.metrics.scans, || Box::pin(self.scan(*scan))).await
            }
            Admitted::Check { disk, pieces, read } => {
                Ok(Reply::of(&self.check(disk, pieces, read).await?))
            }
            Admitted::Inventory(disk, from) => Ok(Reply::of(&self.inventory(disk, from)?)),
            Admitted::Pull => metered(&self.metrics.pulls, || caller.1.pull()).await,
            Admitted::Probe { crc } => checked(payload, crc).map(|_| Reply::of(&())),
        }
    }
}
