//! The audit log's part in the state machine.
//!
//! Every member makes the events of each change as it applies that, and keeps them in memory. The
//! leader commits them to the `history` in batches, so a change pays for no record of its own, and a
//! new leader still has what the last one had yet to commit. The state numbers the changes, so a
//! gap is always known.

pub mod describe;
pub mod history;

use berth_policy::Action;
use berth_protocol::metadata::Change;
use berth_types::audit::{AuditEvent, OK};
use berth_types::{Error, ErrorKind};

use self::describe::Described;
use crate::locker::Touched;
use crate::record::{Answer, LeaderInput, Requester};

/// Stands for lifecycle rules where events name a key.
const LIFECYCLE: &str = "(lifecycle)";

/// What one command means to the audit log.
#[derive(Default)]
pub struct Observed {
    /// Its number, if it is a change.
    pub change: Option<u64>,
    pub events: Vec<AuditEvent>,
    /// The history has all changes up to this number.
    pub last_audited_change: u64,
}

/// The start of any event of `requester`, whose key has this name.
pub fn event_of(requester: Requester, key: &str, unix_ms: u64) -> AuditEvent {
    let mut event = AuditEvent::default();
    event.unix_ms = unix_ms;
    event.key = key.into();
    event.session = requester.narrowing.map(|narrowing| match &narrowing.identity {
        Some(identity) => format!("{} as {identity}", narrowing.session),
        None => narrowing.session.clone(),
    });
    if let Some(origin) = requester.origin {
        event.address = Some(origin.address);
        event.s3_call = origin.s3.as_ref().map(|s3| s3.call.clone());
        event.request_id = origin.s3.as_ref().map(|s3| s3.id);
    }
    event
}

/// Whether the leader records the failures of `requester`. A gateway reports those of S3 itself, as
/// it alone knows which of them its client was told of.
pub fn is_native(requester: Requester) -> bool {
    requester.origin.is_some_and(|origin| origin.s3.is_none())
}

/// Whether a change that fails so has been refused. After any other failure a client tries again.
pub fn is_refusal(error: &Error) -> bool {
    use ErrorKind::{
        Busy, Disconnected, Expired, NotLeader, OutcomeUnknown, SessionLost, Unavailable,
    };
    !matches!(
        error.kind(),
        Busy | Disconnected | Expired | NotLeader | OutcomeUnknown | SessionLost | Unavailable
    )
}

/// A change that is about to be made.
pub(crate) struct Pending {
    start: AuditEvent,
    described: Described,
    is_native: bool,
}

impl Pending {
    pub fn new(
        requester: Requester,
        key: &str,
        unix_ms: u64,
        change: &Change,
        input: Option<&LeaderInput>,
    ) -> Self {
        let start = event_of(requester, key, unix_ms);
        Self {
            start,
            described: describe::change(change).with_input(change, input),
            is_native: is_native(requester),
        }
    }

    /// Its events, given its answer and the objects that it touched without naming them.
    pub fn finish(self, answer: &Answer, touched: Vec<Touched>) -> Vec<AuditEvent> {
        let Self { start, mut described, is_native } = self;
        match answer {
            Err(error) if is_native && is_refusal(error) => {
                vec![described.into_refusal(start, error)]
            }
            Err(_) => Vec::new(),
            Ok(response) => match described.learn_from(response) {
                false => Vec::new(),
                true if touched.is_empty() => described.into_events(start),
                true => of_batch(described.into_event(start, OK), touched),
            },
        }
    }
}

/// The events of a lifecycle step in the locker with this name.
pub(crate) fn of_lifecycle(locker: String, unix_ms: u64, touched: Vec<Touched>) -> Vec<AuditEvent> {
    let mut event = AuditEvent::default();
    event.unix_ms = unix_ms;
    event.key = LIFECYCLE.into();
    event.locker = Some(locker);
    event.result = OK.into();
    of_batch(event, touched)
}

fn of_batch(whole: AuditEvent, touched: Vec<Touched>) -> Vec<AuditEvent> {
    let of_one = |Touched { action, name, version }| {
        let mut event = whole.clone();
        if action != Action::Manage {
            event.action = action.name().into();
        }
        event.name = Some(name);
        event.version = version.map(|id| id.to_string());
        event
    };
    touched.into_iter().map(of_one).collect()
}
