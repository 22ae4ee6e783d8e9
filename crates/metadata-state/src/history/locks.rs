//! The rules of retentions and legal holds.
//!
//! A locker with object lock keeps every version, so a locked one can be destroyed in only two
//! ways: by deleting that version, which asks here, and by deleting the locker, which goes by the
//! counts that are kept here.

use berth_protocol::metadata::change::LockEdit;
use berth_types::error::require;
use berth_types::key::Permission;
use berth_types::lock::{DefaultRetention, LockInfo, RETENTION_MAX, Retention, RetentionMode};
use berth_types::{Error, ErrorKind, Result};

use crate::cluster::access::Caller;
use crate::locker::LockerState;
use crate::record::{Deadline, Lock, Locker, Object};

pub fn is_locked(state: &LockerState, object: &Object) -> bool {
    object.lock.is_some_and(|lock| lock.is_in_force(state.cluster().both_clocks()))
}

pub(super) fn default_retention(locker: &Locker) -> Option<DefaultRetention> {
    locker.settings.object_lock?.default_retention
}

/// Checks that the locker's versions can be locked, and that the caller manages them. It needs
/// `for_the_edit` too: the permission to write for a lock, and to remove for lifting a legal hold.
pub fn authorize(caller: &Caller, locker: &Locker, for_the_edit: Permission) -> Result<()> {
    caller.require(locker, &[Permission::ObjMgmt])?;
    caller.require(locker, &[for_the_edit])?;
    require(locker.settings.object_lock.is_some(), || {
        let name = &locker.name;
        format!("locker {name} has no object lock: use `berth locker update {name} --object-lock`")
    })
}

/// The lock that a writer asks for its new version, if it may have that.
pub fn asked_with_write(
    state: &LockerState,
    caller: &Caller,
    locker: &Locker,
    asked: Option<LockInfo>,
) -> Result<Option<Lock>> {
    let Some(asked) = asked else { return Ok(None) };
    authorize(caller, locker, Permission::Write)?;
    let retention = new_retention(state, None, asked.retention)?;
    Ok(Some(Lock { retention, legal_hold: asked.legal_hold }))
}

/// The lock that a version gets when it is written or cloned. It has the locker's default
/// retention, unless its writer has `asked` for another that has yet to end: an upload may have
/// outlasted the one that it began with. The caller saves the locker.
pub fn for_new_version(
    state: &LockerState,
    locker: &mut Locker,
    asked: Option<Lock>,
) -> Option<Lock> {
    let default = default_retention(locker);
    let default = default.map(|it| (it.mode, after_ms(state, it.period.as_millis() as u64)));
    let asked = asked.unwrap_or_default();
    let in_force = asked.retention.filter(|(_, until)| until.unix_ms > state.unix_ms());
    let lock = Lock { retention: in_force.or(default).or(asked.retention), ..asked };
    let lock = (lock != Lock::default()).then_some(lock);
    recount(locker, None, lock);
    lock
}

fn after_ms(state: &LockerState, span_ms: u64) -> Deadline {
    let now = state.cluster().both_clocks();
    Deadline { unix_ms: now.unix_ms + span_ms, cluster_time: now.cluster_time.plus_ms(span_ms) }
}

/// Counts a version whose lock goes from `old` to `new`. The caller saves the locker.
pub fn recount(locker: &mut Locker, old: Option<Lock>, new: Option<Lock>) {
    let old = old.unwrap_or_default();
    let new = new.unwrap_or_default();
    let counts = &mut locker.usage.history;
    counts.legal_holds += u64::from(new.legal_hold);
    counts.legal_holds -= u64::from(old.legal_hold);
    counts.retentions += u64::from(new.retention.is_some());
    counts.retentions -= u64::from(old.retention.is_some());
    if let Some((_, until)) = new.retention {
        counts.retained_until = counts.retained_until.max(until);
    } else if counts.retentions == 0 {
        counts.retained_until = Deadline::default();
    }
}

/// Whether the caller has asked to bypass governance, which only the admin may.
pub fn may_bypass(caller: &Caller, has_asked: bool) -> Result<bool> {
    if has_asked {
        caller.require_admin("bypass a retention in governance mode")?;
    }
    Ok(has_asked)
}

/// Checks that a version with this lock may be deleted.
pub fn check_deletion(state: &LockerState, lock: Option<Lock>, bypasses: bool) -> Result<()> {
    let lock = lock.unwrap_or_default();
    if lock.legal_hold {
        return Err(
            ErrorKind::Locked.because("this version is under a legal hold: lift that first")
        );
    }
    binding_retention(state, lock, bypasses).map_or(Ok(()), |found| Err(retained(found)))
}

/// The lock's retention, unless that has ended or is being bypassed.
fn binding_retention(
    state: &LockerState,
    lock: Lock,
    bypasses: bool,
) -> Option<(RetentionMode, Deadline)> {
    lock.retention.filter(|(mode, until)| {
        let is_bypassed = bypasses && *mode == RetentionMode::Governance;
        until.is_after(state.cluster().both_clocks()) && !is_bypassed
    })
}

fn retained((mode, until): (RetentionMode, Deadline)) -> Error {
    let way_out = match mode {
        RetentionMode::Governance => "the admin can bypass that",
        _ => "nobody can end that sooner",
    };
    let until = chrono::DateTime::from_timestamp_millis(until.unix_ms as i64).unwrap_or_default();
    ErrorKind::Locked
        .because(format!("this version is retained in {mode} mode until {until}: {way_out}"))
}

/// The lock that `edit` makes of `lock`, if it is allowed.
pub fn edited(
    state: &LockerState,
    caller: &Caller,
    lock: Option<Lock>,
    edit: LockEdit,
) -> Result<Option<Lock>> {
    let mut lock = lock.unwrap_or_default();
    match edit {
        LockEdit::LegalHold(is_on) => lock.legal_hold = is_on,
        LockEdit::Retention { retention, bypass_governance } => {
            let binding = binding_retention(state, lock, may_bypass(caller, bypass_governance)?);
            lock.retention = new_retention(state, binding, retention)?;
        }
    }
    Ok((lock != Lock::default()).then_some(lock))
}

/// A retention that is `binding` can only be made longer, or go from governance to compliance.
fn new_retention(
    state: &LockerState,
    binding: Option<(RetentionMode, Deadline)>,
    wanted: Option<Retention>,
) -> Result<Option<(RetentionMode, Deadline)>> {
    if let Some((mode, until)) = binding {
        let is_as_strong = wanted.is_some_and(|wanted| {
            let keeps_mode = wanted.mode == mode || wanted.mode == RetentionMode::Compliance;
            keeps_mode && wanted.until_unix_ms >= until.unix_ms
        });
        if !is_as_strong {
            return Err(retained((mode, until)));
        }
    }
    let Some(wanted) = wanted else { return Ok(None) };
    let span_ms = wanted.until_unix_ms.saturating_sub(state.unix_ms());
    require((1..=RETENTION_MAX.as_millis() as u64).contains(&span_ms), || {
        "a retention must end in the future, and within 100 years".into()
    })?;
    let at_least = binding.map(|(_, until)| until).unwrap_or_default();
    Ok(Some((wanted.mode, after_ms(state, span_ms).max(at_least))))
}
