//! From a command in the Raft log to the function that carries it out.

use std::borrow::Cow;
use std::io;

use berth_ordered_map::Txn;
use berth_protocol::Request;
use berth_protocol::metadata::change::{CreateLockerV2, Growth, Reach, UpdateLockerV2};
use berth_protocol::metadata::session::{CloseSession, OpenSession, RenewSession};
use berth_protocol::metadata::{Change, Ticket};
use berth_types::audit::AuditEvent;
use berth_types::audit::UNKNOWN_KEY;
use berth_types::codec::{Encodable, decode, encode};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};
use minicbor::bytes::ByteVec;

use crate::audit::{self, Observed, Pending};
use crate::cluster::{
    access, clock, damage, data_keys, disk_state, disks, keys, locker_access, lockers, monitors,
    repair_notes, revocation, scrubs, signers,
};
use crate::collection::{lifecycle, lists, maps};
use crate::extent::{overwritten, retired};
use crate::function::attachments;
use crate::gc::{collect, purge};
use crate::lifecycle::{rules as lifecycle_rules, step as lifecycle_step};
use crate::locker::State;
use crate::multipart::{complete, copy as part_copy, parts, uploads};
use crate::object::{attributes, copy, delete, labels, merge, put, splice, versions};
use crate::overhead::ledger::{self, Changed};
use crate::overhead::recount;
use crate::policy;
use crate::record::Holding;
use crate::record::{Action, Answer, Command, LeaderInput, Requester};
use crate::repair::copies;
use crate::repair::recodes;
use crate::restore;
use crate::session::sessions::Client;
use crate::session::{drafts, exactly_once, leases, sessions};
use crate::share::duplicate;
use crate::snapshot::{clone, lifecycle as snapshots};
use crate::table::row_splice;

/// Applies one command of the Raft log, and returns its encoded [`Answer`]. An error means that
/// this member cannot read the command or its own records, and must stop.
pub fn apply(txn: &mut dyn Txn, bytes: &[u8]) -> io::Result<Vec<u8>> {
    apply_observed(txn, bytes, false).map(|(answer, _)| answer)
}

/// As [`apply`], and says what the command means to the audit log. Whether it `wants_events` makes
/// no difference to the state.
pub fn apply_observed(
    txn: &mut dyn Txn,
    bytes: &[u8],
    wants_events: bool,
) -> io::Result<(Vec<u8>, Observed)> {
    // The stamp follows the pair's one-byte head, whatever a newer command looks like.
    let stamp: FormatVersion =
        decode(bytes.get(1..).unwrap_or_default()).map_err(io::Error::other)?;
    stamp.require_known("a command").map_err(io::Error::other)?;
    let (_, command): (FormatVersion, Command) = decode(bytes).map_err(io::Error::other)?;

    let mut state = State::open(txn).map_err(io::Error::other)?;
    let globals_before = state.globals().clone();
    clock::begin_command(state.cluster_mut(), &command, stamp);
    let is_audited = state.globals().has_policies()
        && matches!(command.action, Action::Change { .. } | Action::Lifecycle(_));
    let mut events = (is_audited && wants_events).then(Vec::new);
    let answer = state.atomically(|state| run_action(state, command.action, events.as_mut()));
    let answer = answer.and_then(|answer| answer);

    let globals = state.cluster_mut().globals_mut();
    if is_audited {
        *globals.last_change.get_or_insert(0) += 1;
    }
    let observed = Observed {
        change: globals.last_change.filter(|_| is_audited),
        events: events.unwrap_or_default(),
        last_audited_change: globals.last_audited_change.unwrap_or(0),
    };

    let answer = duplicate::start_wanted(state.lockers_mut()).and(answer);
    for (key, value) in state.finish(&globals_before)? {
        match value {
            Some(value) => txn.put(key, value),
            None => txn.delete(key),
        }
    }
    Ok((encode(&answer), observed))
}

fn encoded(response: impl Encodable) -> ByteVec {
    encode(&response).into()
}

/// The outer error undoes all that the action wrote. The inner one is the refusal of a client's
/// change, which its session has remembered for a retry.
fn run_action(
    state: &mut State,
    action: Action,
    events: Option<&mut Vec<AuditEvent>>,
) -> Result<Answer> {
    let runs_during_restore = matches!(
        action,
        Action::Tick(_) | Action::Activate(_) | Action::BeginRestore(_) | Action::Restore { .. }
    );
    if !runs_during_restore {
        state.cluster().require_whole()?;
    }
    let was_recounting = state.globals().uncounted_from.is_some();
    let response = match action {
        Action::Change { principal, ticket, change, input, origin, narrowing } => {
            let requester = Requester {
                principal: &principal,
                origin: origin.as_ref(),
                narrowing: narrowing.as_deref(),
            };
            return run_once(state, requester, ticket, change, input, events);
        }

        Action::OpenSession(who) => {
            OpenSession::encode_response(&sessions::open(state.lockers_mut(), who)?)
        }
        Action::RenewSession(who, id) => {
            RenewSession::encode_response(&sessions::renew(state.lockers_mut(), &who, id)?)
        }
        Action::CloseSession(who, id) => {
            CloseSession::encode_response(&sessions::close(state.lockers_mut(), &who, id)?)
        }

        Action::Tick(elapsed_ms) => {
            clock::tick(state.cluster_mut(), elapsed_ms);
            encoded(())
        }
        Action::Activate(version) => {
            let was_counting = state.globals().counts_overhead();
            clock::activate(state.cluster_mut(), version);
            // A restore that is under way begins the count when it ends.
            if !was_counting && !state.globals().is_restoring() {
                recount::begin(state.cluster_mut())?;
            }
            encoded(())
        }
        Action::Collect => encoded(collect::run_due_jobs(state)?),
        Action::Hold(map) => encoded(retired::hold(state.lockers_mut(), map)?),
        Action::HoldOverwritten(locker, held) => {
            encoded(overwritten::hold(state.lockers_mut(), locker, held)?)
        }

        Action::Disks(updates) => encoded(disks::update(state.cluster_mut(), updates)?),
        Action::OutOfService(ids) => {
            encoded(disk_state::take_out_of_service(state.cluster_mut(), &ids)?)
        }
        Action::Filled(ids) => encoded(disk_state::note_filled(state.cluster_mut(), &ids)?),
        Action::Monitored(outputs) => {
            encoded(monitors::save_outputs(state.cluster_mut(), outputs)?)
        }

        Action::BeginMerging(target) => encoded(merge::begin(state.lockers_mut(), &target)?),
        Action::ReservePiece(disks) => encoded(merge::reserve_piece(state.lockers_mut(), disks)),
        Action::Merged(target, result) => {
            encoded(merge::commit(state.lockers_mut(), &target, result)?)
        }
        Action::EndMerging(target) => encoded(merge::end(state.lockers_mut(), &target)?),

        Action::BeginRepair(repairs) => encoded(copies::begin(state.lockers_mut(), repairs)?),
        Action::EndRepair(outcomes) => encoded(copies::end(state, outcomes)?),
        Action::ForgetRepairNotes(last) => {
            repair_notes::forget(state.cluster_mut(), last);
            encoded(())
        }
        Action::BeginRecode(begun) => encoded(recodes::begin(state.lockers_mut(), begun)?),
        Action::EndRecode(outcomes) => encoded(recodes::end(state, outcomes)?),
        Action::Damaged(damaged) => {
            let damaged = damaged.into_iter().map(|(owned, disk)| (owned, Holding::whole(disk)));
            encoded(copies::mark_damaged(state, damaged)?)
        }
        Action::DamagedShards(damaged) => encoded(copies::mark_damaged(state, damaged)?),
        Action::ForgetDamage(marks) => encoded(damage::unmark(state.cluster_mut(), marks)?),

        Action::Lifecycle(step) => {
            let locker = step.locker;
            let tally = lifecycle_step::take(state.lockers_mut(), *step)?;
            if let Some(events) = events {
                let name = state.lockers().referred_locker(locker)?.name;
                let touched = state.lockers_mut().take_touched();
                *events = audit::of_lifecycle(name, state.cluster().unix_ms(), touched);
            }
            encoded(tally)
        }

        Action::Audit(batch) => encoded(audit::history::add(state.cluster_mut(), batch)?),
        Action::Rewrap(master, keys) => {
            encoded(data_keys::rewrap(state.cluster_mut(), master, keys)?)
        }

        Action::KeysUsed(ids) => encoded(keys::note_used(state.cluster_mut(), ids)?),

        Action::StartPeriodicScrub => encoded(scrubs::start_periodic(state.cluster_mut())?),
        Action::Scrubbed(scrub) => encoded(scrubs::save(state.cluster_mut(), *scrub)?),
        Action::FreeOrphans { scrub, disk, pieces } => {
            encoded(scrubs::free_orphans(state.cluster_mut(), scrub, disk, pieces)?)
        }

        Action::BeginRestore(id) => encoded(restore::begin(state.cluster_mut(), id)?),
        Action::Restore { id, frame, leap } => {
            encoded(restore::load_frame(state.cluster_mut(), id, frame, leap)?)
        }
    };
    let changed = ledger::settle(state.lockers_mut())?;
    if was_recounting {
        ledger::note_inherited(state.lockers_mut(), changed);
    }
    Ok(Ok(response))
}

/// Makes a client's change, unless its session has seen it before. A repeat has no events.
fn run_once(
    state: &mut State,
    requester: Requester,
    ticket: Ticket,
    change: Change,
    input: Option<LeaderInput>,
    events: Option<&mut Vec<AuditEvent>>,
) -> Result<Answer> {
    let caller = access::identify(state.cluster(), requester.principal);
    let key = caller.as_ref().map_or(UNKNOWN_KEY, |caller| caller.name());
    let pending = events
        .is_some()
        .then(|| Pending::new(requester, key, state.cluster().unix_ms(), &change, input.as_ref()));
    let mut is_repeat = caller.is_ok();
    let outcome = caller.and_then(|caller| {
        exactly_once::once(state, requester.principal, ticket, |state| {
            is_repeat = false;
            let caller = policy::decide(
                state.lockers(),
                requester,
                caller,
                policy::Request::Change(&change),
            )?;
            let caller = match change.reach() {
                Reach::Object(name) => caller.under(name),
                Reach::Locker | Reach::Several => Cow::Borrowed(&caller),
            };
            run_within_allowance(
                state,
                Client { caller: &caller, session: ticket.session },
                change,
                input,
            )
        })
    });
    let is_news = !is_repeat && (outcome.is_err() || !state.lockers().is_unchanged());
    if let Some((events, pending)) = events.zip(pending).filter(|_| is_news) {
        let touched = state.lockers_mut().take_touched();
        *events = match &outcome {
            Ok(answer) => pending.finish(answer, touched),
            Err(error) => pending.finish(&Err(error.clone()), touched),
        };
    }
    outcome
}

/// Makes a change, and refuses it if it takes its locker past the overhead allowance.
fn run_within_allowance(
    state: &mut State,
    client: Client,
    change: Change,
    input: Option<LeaderInput>,
) -> Answer {
    let growing = change.locker_that_may_grow().map(|(name, when)| (name.to_owned(), when));
    let response = run_change(state, client, change, input)?;
    let changed = ledger::settle(state.lockers_mut())?;
    let may_grow = |changed: &&Changed| {
        let locker = changed.locker();
        growing.as_ref().is_some_and(|(name, when)| {
            *name == locker.name && (*when == Growth::Always || locker.keeps_history())
        })
    };
    changed.iter().filter(may_grow).try_for_each(Changed::check_allowance)?;
    Ok(response)
}

/// Each handler gets the half of the state that it may change. `respond` does not compile unless
/// the handler returns the response that its request names.
fn run_change(
    state: &mut State,
    client: Client,
    change: Change,
    input: Option<LeaderInput>,
) -> Answer {
    let caller = client.caller;
    match change {
        // Lockers, keys, disks and signers.
        Change::CreateLocker(r) | Change::CreateLockerV2(CreateLockerV2(r)) => {
            let Some(
                LeaderInput::DefaultReplicas(replicas)
                | LeaderInput::Locker { default_replicas: replicas, .. },
            ) = input
            else {
                return no_input();
            };
            r.respond(|r| lockers::create(state.cluster_mut(), caller, r, replicas, terms(input)))
        }
        Change::UpdateLocker(r) | Change::UpdateLockerV2(UpdateLockerV2(r)) => {
            r.respond(|r| lockers::update(state.cluster_mut(), caller, r, terms(input)))
        }
        Change::PrepareEncryption(r) => {
            r.respond(|r| data_keys::prepare(state.cluster_mut(), caller, r, terms(input).data_key))
        }
        Change::SetAccess(r) => {
            let Some(LeaderInput::Policy(policy)) = input else { return no_input() };
            r.respond(|r| locker_access::edit(state.cluster_mut(), caller, r, policy))
        }
        Change::ForbidPublicAccess(r) => {
            r.respond(|r| locker_access::forbid_public(state.cluster_mut(), caller, r))
        }
        Change::DeleteLocker(r) => r.respond(|r| purge::delete_locker(state, caller, r)),
        Change::CreateKey(r) => run_change(state, client, Change::CreateKeyV2(r.into_v2()), input),
        Change::CreateKeyV2(r) => {
            let Some(LeaderInput::KeyId(id)) = input else { return no_input() };
            // This is only the id. The leader adds the secret, which must never be stored.
            keys::create(state.cluster_mut(), caller, r, id).map(encoded)
        }
        Change::UpdateKey(r) => r.respond(|r| keys::update(state.cluster_mut(), caller, r)),
        Change::RevokeKey(r) => r.respond(|r| keys::revoke(state.cluster_mut(), caller, r)),
        Change::RotateCapabilityKey(r) => {
            r.respond(|r| revocation::rotate_key_on_request(state.cluster_mut(), caller, r))
        }
        Change::MeasureDisk(r) => r.respond(|r| disks::remeasure(state.cluster_mut(), caller, r)),
        Change::DrainDisk(r) => r.respond(|r| disk_state::drain(state.cluster_mut(), caller, r)),
        Change::ForgetDisk(r) => r.respond(|r| disk_state::forget(state.cluster_mut(), caller, r)),
        Change::StartScrub(r) => r.respond(|r| scrubs::start(state.cluster_mut(), caller, r)),
        Change::Trust(r) => r.respond(|r| signers::trust(state.cluster_mut(), caller, r)),

        // Leases and drafts.
        Change::OpenLease(r) => {
            let Some(LeaderInput::Placement(locker, plan)) = input else { return no_input() };
            r.respond(|r| leases::open(state.lockers_mut(), client, r, locker, plan))
        }
        Change::CloseLease(r) => r.respond(|r| leases::close(state.lockers_mut(), client, r)),
        Change::Stage(r) => r.respond(|r| put::stage(state.lockers_mut(), client, r)),
        Change::Abandon(r) => r.respond(|r| drafts::abandon(state.lockers_mut(), client, r)),

        // Objects and tables.
        Change::Put(r) => {
            let code = if let Some(LeaderInput::Code(code)) = input { Some(code) } else { None };
            r.respond(|r| put::put(state.lockers_mut(), client, r, code, None))
        }
        Change::PutLocked(r) => {
            r.respond(|r| put::put(state.lockers_mut(), client, r.put, None, Some(r.lock)))
        }
        Change::GetOrCreate(r) => r.respond(|r| put::get_or_create(state.lockers_mut(), caller, r)),
        Change::Splice(r) => r.respond(|r| splice::splice(state.lockers_mut(), client, r)),
        Change::Truncate(r) => r.respond(|r| splice::truncate(state.lockers_mut(), caller, r)),
        Change::SpliceRows(r) => r.respond(|r| row_splice::splice(state.lockers_mut(), client, r)),
        Change::Delete(r) => r.respond(|r| delete::delete(state.lockers_mut(), caller, r)),
        Change::DeleteV2(r) => {
            r.respond(|r| delete::delete_or_mark(state.lockers_mut(), caller, r))
        }
        Change::Relabel(r) => r.respond(|r| labels::relabel(state.lockers_mut(), caller, r)),

        // Copies, versions, snapshots and clones.
        Change::CopyObject(r) => r.respond(|r| copy::copy(state.lockers_mut(), caller, r)),
        Change::MoveObject(r) => r.respond(|r| copy::move_object(state.lockers_mut(), caller, r)),
        Change::DeleteVersion(r) => r.respond(|r| versions::delete(state.lockers_mut(), caller, r)),
        Change::TagVersion(r) => r.respond(|r| versions::set_tags(state.lockers_mut(), caller, r)),
        Change::SetObjectAcl(r) => r.respond(|r| versions::set_acl(state.lockers_mut(), caller, r)),
        Change::SetLock(r) => r.respond(|r| versions::set_lock(state.lockers_mut(), caller, r)),
        Change::CreateSnapshot(r) => {
            r.respond(|r| snapshots::create(state.lockers_mut(), caller, r))
        }
        Change::DeleteSnapshot(r) => {
            r.respond(|r| snapshots::delete(state.lockers_mut(), caller, r))
        }
        Change::RestoreSnapshot(r) => {
            r.respond(|r| snapshots::restore(state.lockers_mut(), caller, r))
        }
        Change::CloneLocker(r) => r.respond(|r| clone::begin(state, caller, r, terms(input))),

        // Lifecycle rules.
        Change::SetLifecycle(r) => {
            r.respond(|r| lifecycle_rules::set(state.lockers_mut(), caller, r))
        }

        // Attributes and attached functions, which the root can have too.
        Change::EditAttributes(r) => r.respond(|r| attributes::edit(state, caller, r)),
        Change::Attach(r) => {
            let Some(LeaderInput::Attached(calls)) = input else { return no_input() };
            r.respond(|r| attachments::attach(state, caller, r, calls))
        }
        Change::Detach(r) => r.respond(|r| attachments::detach(state, caller, r)),

        // Multipart uploads.
        Change::BeginUpload(r) => {
            let Some(LeaderInput::UploadLife(life_ms)) = input else { return no_input() };
            r.respond(|r| uploads::begin(state.lockers_mut(), caller, r, life_ms, None))
        }
        Change::BeginLockedUpload(r) => {
            let Some(LeaderInput::UploadLife(life_ms)) = input else { return no_input() };
            r.respond(|r| {
                uploads::begin(state.lockers_mut(), caller, r.begin, life_ms, Some(r.lock))
            })
        }
        Change::StagePart(r) => r.respond(|r| parts::stage(state.lockers_mut(), client, r)),
        Change::PutPart(r) => r.respond(|r| parts::put(state.lockers_mut(), client, r)),
        Change::CopyPart(r) => r.respond(|r| part_copy::step(state.lockers_mut(), caller, r)),
        Change::CompleteUpload(r) => r.respond(|r| complete::step(state.lockers_mut(), caller, r)),
        Change::AbortUpload(r) => r.respond(|r| uploads::abort(state.lockers_mut(), caller, r)),

        // Lists and maps.
        Change::GetOrCreateCollection(r) => {
            r.respond(|r| lifecycle::get_or_create(state.lockers_mut(), caller, r))
        }
        Change::DestroyCollection(r) => {
            r.respond(|r| lifecycle::destroy(state.lockers_mut(), caller, r))
        }
        Change::ListInsert(r) => r.respond(|r| lists::insert(state.lockers_mut(), caller, r)),
        Change::ListRemove(r) => r.respond(|r| lists::remove(state.lockers_mut(), caller, r)),
        Change::EachMember(r) => r.respond(|r| lists::each_member(state.lockers_mut(), caller, r)),
        Change::MapSet(r) => r.respond(|r| maps::set(state.lockers_mut(), caller, r)),
    }
}

fn terms(input: Option<LeaderInput>) -> lockers::Terms {
    match input {
        Some(LeaderInput::Locker { reservable_iops, data_key, default_erasure, .. }) => {
            lockers::Terms { leader_iops: Some(reservable_iops), data_key, default_erasure }
        }
        _ => lockers::Terms::default(),
    }
}

fn no_input() -> Answer {
    Err(ErrorKind::Other.because("the leader left out its part of the change"))
}
