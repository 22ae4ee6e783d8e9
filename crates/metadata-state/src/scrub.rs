//! The record of the latest scrub, from which a new leader goes on.

use berth_types::health::ScrubReport;
use berth_types::id::{ClusterTime, DiskId, PieceId};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};

use super::garbage::{Job, Unwanted};
use super::{State, Walk, table};

#[derive(Clone, Debug, Default, Encode, Decode)]
#[rustfmt::skip]
pub struct Scrub {
    #[n(0)] pub report: ScrubReport,
    #[n(1)] pub walk: Walk,
    /// Nobody waits for it.
    #[n(2)] pub periodic: bool,
    #[n(3)] pub saved: ClusterTime,
}

impl State<'_> {
    pub fn scrub(&self) -> Result<Scrub> {
        Ok(self.store.get(&table::scrub())?.unwrap_or_default())
    }

    pub(super) fn start_scrub(&mut self, free_orphans: bool, periodic: bool) -> Result<u64> {
        let last = self.scrub()?.report;
        if periodic && last.running {
            return Ok(last.number);
        }
        let mut scrub = Scrub { periodic, ..Scrub::default() };
        (scrub.report.number, scrub.report.running) = (last.number + 1, true);
        scrub.report.frees_orphans = free_orphans;
        self.store.put(table::scrub(), &scrub);
        Ok(scrub.report.number)
    }

    pub fn require_scrub(&self, number: u64) -> Result<ScrubReport> {
        let latest =
            Some(self.scrub()?.report).filter(|latest| latest.running && latest.number == number);
        latest.ok_or_else(|| ErrorKind::Changed.because("another scrub has begun"))
    }

    pub(super) fn save_scrub(&mut self, mut scrub: Scrub) -> Result<()> {
        self.require_scrub(scrub.report.number)?;
        scrub.saved = self.globals.now;
        scrub.report.ended_unix_ms = if scrub.report.running { 0 } else { self.unix_ms };
        if !scrub.report.running && scrub.report.unchecked_copies == 0 {
            self.globals.wanted_scrub.take_if(|wanted| *wanted <= scrub.report.number);
        }
        self.store.put(table::scrub(), &scrub);
        Ok(())
    }

    pub(super) fn free_orphans(
        &mut self,
        scrub: u64,
        disk: DiskId,
        pieces: Vec<PieceId>,
    ) -> Result<()> {
        if self.require_scrub(scrub)?.frees_orphans {
            let unwanted =
                |piece: PieceId| Unwanted { pieces: piece.0..piece.0 + 1, disks: vec![disk] };
            self.schedule(
                self.globals.reads_end(),
                &Job::Free(pieces.into_iter().map(unwanted).collect()),
            );
        }
        Ok(())
    }
}
