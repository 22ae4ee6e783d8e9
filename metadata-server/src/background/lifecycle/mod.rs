//! Carries out lockers' lifecycle rules.
//!
//! Each locker with rules gets a *pass* over its contents when the rules are set, and then once a
//! day. A pass goes in steps, and tenants take `turns` at those. The state keeps each pass's cursor,
//! so a new leader goes on where the old one stopped.

mod counters;
mod turns;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::State;
use berth_metadata_state::cluster::lockers;
use berth_metadata_state::lifecycle::items::Reader;
use berth_metadata_state::lifecycle::judge::Calendar;
use berth_metadata_state::lifecycle::plan::{self, Planned};
use berth_metadata_state::lifecycle::{rules, step};
use berth_metadata_state::record::{Action, Deadline, LifecyclePass, LifecycleTally};
use berth_types::Result;
use berth_types::id::LockerId;
use tokio::time::{Instant, sleep};

pub use self::counters::Counters;
use self::turns::{Turn, Turns};
use super::repair::REST_MAX;
use crate::replicated::ReplicatedState;
use crate::rule_book::RuleBook;

const POLL: Duration = Duration::from_millis(250);
/// How many lockers are asked at each poll whether a pass is due.
const LOCKERS_PER_POLL: usize = 256;
/// After a step, the loop rests this many times as long as that took.
const REST_FACTOR: u32 = 3;
/// A pass that finds nothing due saves its cursor after this many pages.
const UNSAVED_PAGES_MAX: u32 = 256;
/// The daily pass begins this part of a day after midnight. The cluster's time falls a little behind
/// the wall clock, and must have caught up with what is due at midnight.
const DAY_PARTS: u64 = 24;

pub struct Lifecycle {
    pub replicated: Arc<ReplicatedState>,
    pub rule_book: Arc<RuleBook>,
    pub counters: Counters,
}

/// What the loop remembers while this member leads.
#[derive(Default)]
struct Agenda {
    turns: Turns,
    /// The locker at which the next poll starts.
    poll_from: LockerId,
    /// Repair is still moving the last step's pieces until it has taken the notes before this one.
    notes_end: u64,
}

impl Lifecycle {
    pub async fn run(self) {
        loop {
            sleep(POLL).await;
            if let Some(term) = self.replicated.leader_term()
                && let Err(error) = self.lead(term).await
            {
                tracing::debug!(%error, "lifecycle rules were put off");
            }
            self.counters.show_passes(0);
        }
    }

    async fn lead(&self, term: u64) -> Result<()> {
        // Whatever an earlier leader committed is applied first.
        self.replicated.catch_up().await?;
        let mut agenda = Agenda::default();
        let mut next_poll = Instant::now();
        while self.replicated.leader_term() == Some(term) {
            let began = Instant::now();
            if began >= next_poll {
                self.poll(&mut agenda)?;
                next_poll = began + POLL;
            }
            self.counters.show_passes(agenda.turns.len());
            let may_move = self.waiting_notes()?.start >= agenda.notes_end;
            let Some(mut turn) = agenda.turns.next(may_move) else {
                sleep(POLL).await;
                continue;
            };
            // A locker whose step fails is dropped, and a later poll finds it again.
            match self.step(&mut turn, may_move, &mut agenda.notes_end).await {
                Ok(true) => agenda.turns.add(turn),
                Ok(false) => {}
                Err(error) => tracing::debug!(%error, "a step of lifecycle rules was put off"),
            }
            let rest = began.elapsed() * REST_FACTOR;
            sleep(rest.clamp(Duration::from_millis(1), REST_MAX)).await;
        }
        Ok(())
    }

    /// Gives a turn to those of the next lockers whose pass is unfinished or due.
    fn poll(&self, agenda: &mut Agenda) -> Result<()> {
        self.replicated.read_stale(|state| {
            let passes = rules::passes(state.lockers(), agenda.poll_from, LOCKERS_PER_POLL)?;
            let last = passes.get(LOCKERS_PER_POLL - 1);
            agenda.poll_from = last.map_or(LockerId(0), |(id, _)| LockerId(id.0 + 1));
            for (id, saved) in passes {
                if self.pass_to_make(saved).is_some()
                    && !agenda.turns.has(id)
                    && let Some(locker) = lockers::by_id(state.cluster(), id)?
                {
                    agenda.turns.add(Turn::new(locker.tenant_id(), id));
                }
            }
            Ok(())
        })
    }

    /// The `saved` pass if that is unfinished, or a new one if it began on another day.
    fn pass_to_make(&self, saved: LifecyclePass) -> Option<LifecyclePass> {
        let day_ms = self.rule_book.day_ms;
        let day_of = |unix_ms: u64| unix_ms.saturating_sub(day_ms / DAY_PARTS) / day_ms;
        let now = berth_world::unix_ms();
        if saved.next.is_some() {
            return Some(saved);
        }
        (day_of(saved.began_unix_ms) != day_of(now)).then(|| LifecyclePass::beginning_at(now))
    }

    /// The numbers of the notes that repair has yet to take.
    fn waiting_notes(&self) -> Result<Range<u64>> {
        self.replicated
            .read_stale(|state| Ok(state.globals().repair_notes.clone().unwrap_or_default()))
    }

    /// Looks at one page of a locker, and commits what is due. Says whether the pass goes on.
    async fn step(&self, turn: &mut Turn, may_move: bool, notes_end: &mut u64) -> Result<bool> {
        let Some(Planned { step, moves_any }) = self.plan(turn)? else { return Ok(false) };
        turn.waits_to_move = moves_any && !may_move;
        if turn.waits_to_move {
            return Ok(true);
        }
        if step.due.is_empty() && step.then.next.is_some() && turn.unsaved_pages < UNSAVED_PAGES_MAX
        {
            turn.unsaved = Some((step.serial, step.then));
            turn.unsaved_pages += 1;
            return Ok(true);
        }
        turn.unsaved = None;
        turn.unsaved_pages = 0;
        let tally: LifecycleTally = self.replicated.propose(Action::Lifecycle(step.into())).await?;
        self.counters.add(&tally);
        if tally.moving_bytes > 0 {
            *notes_end = self.waiting_notes()?.end;
        }
        let saved =
            self.replicated.read_stale(|state| rules::pass_of(state.lockers(), turn.locker))?;
        Ok(saved.is_some_and(|saved| saved.next.is_some()))
    }

    /// The next step of a locker's pass, unless it has none to make now.
    fn plan(&self, turn: &Turn) -> Result<Option<Planned>> {
        let find = |state: &State| {
            let locker = lockers::by_id(state.cluster(), turn.locker)?;
            let Some(locker) = locker else { return Ok(None) };
            let in_force = step::rules_that_may_act(state.lockers(), &locker);
            let saved = rules::pass_of(state.lockers(), locker.id)?;
            Ok(in_force.zip(saved).map(|(in_force, saved)| (locker, in_force, saved)))
        };
        let Some((locker, in_force, saved)) = self.replicated.read_stale(find)? else {
            return Ok(None);
        };
        let unsaved = turn.unsaved.clone().filter(|(serial, _)| *serial == in_force.serial);
        let pass = unsaved.map(|(_, pass)| pass).or_else(|| self.pass_to_make(saved));
        let Some(LifecyclePass { began_unix_ms, next: Some(from) }) = pass else { return Ok(None) };

        let rules = self.rule_book.rules(locker.id, in_force)?;
        let (page, cluster_time) = self.replicated.read_stale(|state| {
            let page = Reader::new(&rules.reach).page(state.lockers(), &locker, &from)?;
            Ok((page, state.globals().now))
        })?;
        self.counters.count_examined(page.items.len());
        let calendar = Calendar {
            day_ms: self.rule_book.day_ms,
            now: Deadline { unix_ms: berth_world::unix_ms(), cluster_time },
            in_force,
        };
        Ok(Some(plan::of_page(locker.id, &rules.all, calendar, began_unix_ms, page)))
    }
}
