//! Reads every copy against its record, has repair mend the bad ones, and reports what is left.

use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::{Action, Held, References, Scrub, State, Walk};
use berth_protocol::osd;
use berth_protocol::osd::Message;
use berth_types::Result;
use berth_types::health::{NAMED_OBJECTS_MAX, ScrubReport};
use berth_types::id::{DiskId, PieceId};
use tokio::time::{Instant, sleep, sleep_until};

use crate::member::Member;
use crate::repair::{Fleet, Job, Presence, REST_MAX, Signature, Verdict};

const LOOK: Duration = Duration::from_millis(250);
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// After a scrub that the state wanted could not read every copy.
const WANTED_AGAIN: Duration = Duration::from_secs(600);
const ORPHANS_PER_COMMAND: usize = 1024;

pub async fn run(member: Arc<Member>) {
    loop {
        sleep(LOOK).await;
        if member.consensus.leader_term().is_some()
            && let Err(error) = member.scrub_if_due().await
        {
            tracing::debug!(%error, "a scrub was put off");
        }
    }
}

impl Member {
    async fn scrub_if_due(&self) -> Result<()> {
        let (scrub, now) = self.peek(|state| Ok((state.scrub()?, state.globals.now)))?;
        if scrub.report.running {
            // Until repair has looked, the leader may not have heard from every disk.
            self.until_repair(scrub.report.number, |_| Ok(self.has_surveyed())).await?;
            return self.scrub(self.read(|state| state.scrub()).await?).await;
        }
        let past = |wait: Duration| scrub.saved.plus_ms(wait.as_millis() as u64) <= now;
        let wanted = self
            .peek(|state| Ok(state.globals.wanted_scrub.filter(|_| state.has_room_for_marks())))?;
        let none_away = |now: Signature| !now.presences.contains(&Presence::Away);
        let wanted = wanted
            .is_some_and(|number| number > scrub.report.number || past(WANTED_AGAIN))
            && self.ready_to_repair().is_some_and(none_away);
        if wanted || self.config.scrub_every.is_some_and(past) {
            self.propose::<u64>(Action::StartPeriodicScrub).await?;
        }
        Ok(())
    }

    async fn until_repair(&self, scrub: u64, done: impl Fn(&State) -> Result<bool>) -> Result<()> {
        while !self.peek(|state| state.require_scrub(scrub).and_then(|_| done(state)))? {
            sleep(LOOK).await;
            self.require_lead()?;
        }
        Ok(())
    }

    async fn scrub(&self, mut scrub: Scrub) -> Result<()> {
        let (number, mut saved) = (scrub.report.number, Instant::now());
        while !scrub.walk.ended {
            self.require_lead()?;
            let began = Instant::now();
            let page = self.peek(|state| {
                state.require_scrub(number).and_then(|_| state.walk(&mut scrub.walk))
            })?;
            self.check_page(&page, &mut scrub.report).await?;
            if saved.elapsed() >= SAVE_EVERY || scrub.walk.ended {
                self.propose::<()>(Action::Scrubbed(scrub.clone().into())).await?;
                saved = Instant::now();
            }
            // One that nobody waits for leaves the disks alone for most of the time. A scrub that
            // is asked for meanwhile ends that rest.
            let rest = if scrub.periodic { began.elapsed() * 3 } else { Duration::ZERO };
            let rested = Instant::now() + rest.min(REST_MAX);
            loop {
                sleep_until(rested.min(Instant::now() + LOOK)).await;
                if Instant::now() >= rested {
                    break;
                }
                self.peek(|state| state.require_scrub(number))?;
            }
        }
        let review = self.peek(|state| Ok(state.globals.review))?;
        self.until_repair(number, |state| {
            Ok(state.globals.damaged_copies == 0 || self.repair.has_settled(review))
        })
        .await?;
        self.name_unreadable(&mut scrub.report).await?;
        self.find_orphans(&mut scrub.report).await?;
        scrub.report.running = false;
        let ScrubReport { copies, damaged_copies, unreadable_objects, orphans, .. } = scrub.report;
        tracing::info!(copies, damaged_copies, unreadable_objects, orphans, "a scrub has ended");
        self.propose(Action::Scrubbed(scrub.into())).await
    }

    async fn check_page(&self, page: &[Held], report: &mut ScrubReport) -> Result<()> {
        let copies: Vec<_> = page
            .iter()
            .flat_map(|held| held.piece.disks.iter().map(move |disk| (held, *disk)))
            .collect();
        let asked: Vec<_> =
            copies.iter().map(|(held, disk)| (*disk, held.piece.stored())).collect();
        let (answers, mut damaged) = (self.check(asked.into_iter(), true).await, Vec::new());
        for (held, disk) in copies {
            let Some(bad) = &answers[&disk] else {
                report.unchecked_copies += 1;
                continue;
            };
            (report.copies, report.bytes) =
                (report.copies + 1, report.bytes + u64::from(held.piece.stored().len));
            damaged.extend(bad.contains(&held.piece.id).then(|| (held.clone(), disk)));
        }
        if !damaged.is_empty() {
            let (found, marked): (u64, u64) = self.propose(Action::Damaged(damaged)).await?;
            report.damaged_copies += found;
            report.unmended_copies += found - marked;
        }
        Ok(())
    }

    async fn name_unreadable(&self, report: &mut ScrubReport) -> Result<()> {
        let (mut walk, mut last) = (Walk::default(), None);
        let fleet = self.peek(|state| self.fleet(state))?;
        while !walk.ended {
            let mut lost = Vec::new();
            for held in self.peek(|state| state.walk(&mut walk))? {
                let piece = &held.piece;
                report.unmended_copies +=
                    piece.disks.iter().filter(|disk| !fleet.is_sound(**disk, piece)).count() as u64;
                if !piece
                    .disks
                    .iter()
                    .any(|disk| fleet.is_sound(*disk, piece) && fleet.is(*disk, Presence::Up))
                {
                    lost.push(held);
                }
            }
            for Held { locker, name, .. } in self.search(&fleet, lost).await? {
                let Some(locker) = self.peek(|state| state.locker_by_id(locker))? else { continue };
                let name = format!("{}/{name}", locker.info.name);
                if last.replace(name.clone()).as_ref() != Some(&name) {
                    report.unreadable_objects += 1;
                    report.unreadable_names.extend(
                        (report.unreadable_names.len() < NAMED_OBJECTS_MAX).then_some(name),
                    );
                }
            }
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    /// Looks for pieces on the disks that their records do not name, where repair may have moved
    /// them since a backup. Gives those that are nowhere.
    async fn search(&self, fleet: &Fleet, mut lost: Vec<Held>) -> Result<Vec<Held>> {
        let elsewhere = |held: &Held| -> Vec<DiskId> {
            let may_hold = |disk: &DiskId| {
                !held.piece.disks.contains(disk) && fleet.may_receive(*disk, &held.piece)
            };
            fleet.disks.keys().copied().filter(may_hold).collect()
        };
        let asked: Vec<_> = lost
            .iter()
            .flat_map(|held| elsewhere(held).into_iter().map(|disk| (disk, held.piece.stored())))
            .collect();
        let answers = self.check(asked.into_iter(), true).await;
        let job = |held: &Held| {
            let mut targets = elsewhere(held);
            targets.retain(|disk| {
                answers[disk].as_ref().is_some_and(|bad| !bad.contains(&held.piece.id))
            });
            (!targets.is_empty()).then(|| Job {
                held: held.clone(),
                verdict: Verdict { targets, ..Verdict::default() },
                short: true,
            })
        };
        let jobs: Vec<_> = lost.iter().filter_map(job).collect();
        if !jobs.is_empty() {
            let found = self.carry_out(jobs).await?;
            self.repair.look_again();
            lost.retain(|held| found.iter().all(|job| job.held.piece.id != held.piece.id));
        }
        Ok(lost)
    }

    async fn find_orphans(&self, report: &mut ScrubReport) -> Result<()> {
        let mut references = References::default();
        while self.peek(|state| references.gather(state))? {
            tokio::task::yield_now().await;
        }
        for disk in self.peek(|state| state.disks())?.into_iter().map(|disk| disk.entry.id) {
            let mut from = PieceId(0);
            while let Some(seen) = self.sightings.if_up(disk) {
                let mut held: Vec<(PieceId, u32)> = self
                    .ask_disk(&seen.address, &Message::Inventory(osd::Inventory { disk, from }))
                    .await?;
                let Some((last, _)) = held.last() else { break };
                from = PieceId(last.0 + 1);
                held.retain(|(piece, _)| !references.contains(piece.0));
                report.orphans += held.len() as u64;
                report.orphan_bytes += held.iter().map(|(_, len)| u64::from(*len)).sum::<u64>();
                for orphans in held.chunks(ORPHANS_PER_COMMAND).filter(|_| report.frees_orphans) {
                    let pieces = orphans.iter().map(|(piece, _)| *piece).collect();
                    self.propose::<()>(Action::FreeOrphans { scrub: report.number, disk, pieces })
                        .await?;
                }
            }
        }
        Ok(())
    }
}
