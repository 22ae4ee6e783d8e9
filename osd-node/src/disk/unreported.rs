//! What has happened on a disk that the leader has yet to record.

use std::collections::{BTreeMap, BTreeSet};

use berth_protocol::heartbeat::{DiskReport, FreeOrder, Measure};
use berth_types::id::{ClusterTime, PieceId};
use berth_types::{Error, Result};
use minicbor::bytes::ByteVec;

const DAMAGED_MAX: usize = 1024;

/// Each heartbeat repeats all of this, until one is answered.
#[derive(Default)]
pub struct Unreported {
    /// The orders to free pieces that are in hand, by serial number.
    orders: BTreeMap<u64, OrderState>,
    damaged: BTreeSet<PieceId>,
    /// No order that fell due before this time will free anything here again.
    settled: ClusterTime,
    measurement: Measurement,
    /// The last output of each monitor function, by its name.
    monitored: BTreeMap<String, Result<ByteVec>>,
}

#[derive(Clone, Copy, PartialEq)]
enum OrderState {
    Running,
    Done,
}

#[derive(Clone, Copy, Default)]
enum Measurement {
    #[default]
    None,
    Running,
    Done(Measure),
}

impl Unreported {
    /// Notes that a read found a copy missing or corrupt.
    pub fn note_damage(&mut self, piece: PieceId, error: &Error) {
        if self.damaged.len() < DAMAGED_MAX && self.damaged.insert(piece) {
            tracing::warn!(%piece, %error, "a copy is damaged");
        }
    }

    /// Notes that a piece was written. A report of damage that has been mended since would make the
    /// leader count a good copy as bad.
    pub fn note_written(&mut self, piece: PieceId) {
        self.damaged.remove(&piece);
    }

    pub fn note_monitored(&mut self, function: String, output: Result<ByteVec>) {
        self.monitored.insert(function, output);
    }

    /// Takes an order in hand. Gives false if it is a repeat of one that is in hand already.
    pub(super) fn begin_order(&mut self, serial: u64) -> bool {
        let is_new = !self.orders.contains_key(&serial);
        if is_new {
            self.orders.insert(serial, OrderState::Running);
        }
        is_new
    }

    /// Notes how an order ended. One that failed is forgotten, so that the leader's repeat runs.
    pub(super) fn end_order(&mut self, serial: u64, outcome: Result<()>) {
        match outcome {
            Ok(()) => self.orders.insert(serial, OrderState::Done),
            Err(_) => self.orders.remove(&serial),
        };
    }

    /// Takes the leader's word that the orders before `settled` are done, unless one that it no
    /// longer lists is still running here. An earlier process of this node may have reported that
    /// one.
    pub fn settle(&mut self, settled: ClusterTime, listed: &[FreeOrder]) {
        let is_listed = |serial: &u64| listed.iter().any(|order| order.serial == *serial);
        if self.orders.iter().all(|(serial, state)| *state == OrderState::Done || is_listed(serial))
        {
            self.settled = settled;
        }
    }

    /// Notes that the disk starts to measure itself. Gives false if a measurement is under way, or
    /// has yet to be reported.
    pub fn begin_measurement(&mut self) -> bool {
        let is_idle = matches!(self.measurement, Measurement::None);
        if is_idle {
            self.measurement = Measurement::Running;
        }
        is_idle
    }

    /// Notes what a measurement found, or that it failed.
    pub fn end_measurement(&mut self, found: Option<Measure>) {
        self.measurement = found.map_or(Measurement::None, Measurement::Done);
    }

    /// Puts it all in `report`.
    pub fn add_to(&self, report: &mut DiskReport) {
        report.load.settled = self.settled;
        let done = self.orders.iter().filter(|(_, state)| **state == OrderState::Done);
        report.freed = done.map(|(serial, _)| *serial).collect();
        report.damaged = self.damaged.iter().copied().collect();
        report.monitored = self.monitored.clone().into_iter().collect();
        if let Measurement::Done(measure) = self.measurement {
            report.measure = Some(measure);
        }
    }

    /// Forgets what was in `report`, which the leader has recorded.
    pub fn forget(&mut self, report: &DiskReport) {
        if report.measure.is_some() {
            self.measurement = Measurement::None;
        }
        for (function, reported) in &report.monitored {
            if self.monitored.get(function) == Some(reported) {
                self.monitored.remove(function);
            }
        }
        for serial in &report.freed {
            self.orders.remove(serial);
        }
        for piece in &report.damaged {
            self.damaged.remove(piece);
        }
    }
}
