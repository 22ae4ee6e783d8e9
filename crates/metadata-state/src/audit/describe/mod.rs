//! What each request is called in the audit log, and what it is about. Nothing here may take a
//! secret, or a function's arguments, from a request.

mod changes;
mod queries;

use berth_protocol::metadata::Change;
use berth_protocol::metadata::change::{Deletion, PartCopy};
use berth_protocol::write::Subject;
use berth_types::Error;
use berth_types::attribute::Target;
use berth_types::audit::{AuditEvent, OK, cut};
use berth_types::codec::decode;
use berth_types::history::VersionId;
use berth_types::limits::NAME_MAX_BYTES;
use berth_types::object::ObjectInfo;
use berth_types::s3::Labels;
use berth_types::snapshot::locker_of_view;

pub use self::changes::change;
pub use self::queries::{admin, query, session};
use crate::record::LeaderInput;

/// A refused request may have longer texts than any that is valid.
const LOCKER_MAX_BYTES: usize = 64;
const DETAIL_MAX_BYTES: usize = 2 << 10;

#[derive(Default)]
pub struct Described {
    action: &'static str,
    locker: Option<String>,
    /// A batch has several, and an event for each.
    names: Vec<String>,
    version: Option<String>,
    detail: Option<String>,
    response: Response,
    /// The source's own event, if it is a move or copies between lockers.
    source: Option<Box<Described>>,
}

/// What a response adds to an event, and whether it is one at all.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Response {
    #[default]
    Plain,
    /// It only prepares something, so it is an event only if it is refused.
    Preparation,
    Object,
    /// The object, or nothing if the request has to be sent again.
    MaybeObject,
    OffsetAndObject,
    ObjectAndIsNew,
    Deletion,
    PartCopy,
}

fn of_cluster(action: &'static str) -> Described {
    Described { action, ..Described::default() }
}

/// `view` may name a snapshot or a version, which is then the event's version.
fn of_locker(action: &'static str, view: &str) -> Described {
    let locker = locker_of_view(view);
    let moment = view[locker.len()..].trim_start_matches("@=");
    let version = (!moment.is_empty()).then(|| cut(moment, LOCKER_MAX_BYTES));
    Described { locker: Some(cut(locker, LOCKER_MAX_BYTES)), version, ..of_cluster(action) }
}

fn of_object(action: &'static str, subject: &Subject) -> Described {
    of_locker(action, &subject.locker).named(&subject.name)
}

fn of_target(action: &'static str, target: &Target) -> Described {
    match target {
        Target::Root => of_cluster(action),
        Target::Disk(id) => of_cluster(action).named(id),
        Target::Locker(locker) => of_locker(action, locker),
        Target::Object(locker, name) => of_locker(action, locker).named(name),
        Target::Collection(name) => {
            of_locker(action, &name.locker).with(format!("list {}", name.name))
        }
    }
}

impl Described {
    fn named(mut self, name: &str) -> Self {
        self.names.push(cut(name, NAME_MAX_BYTES));
        self
    }

    fn at(self, version: Option<VersionId>) -> Self {
        Self { version: version.map(|id| id.to_string()), ..self }
    }

    fn with(mut self, detail: impl AsRef<str>) -> Self {
        let all = self.detail.iter().map(String::as_str).chain([detail.as_ref()]);
        let all = all.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ");
        self.detail = (!all.is_empty()).then(|| cut(&all, DETAIL_MAX_BYTES));
        self
    }

    fn with_labels(self, labels: Option<&Labels>) -> Self {
        labels
            .and_then(|labels| labels.acl)
            .into_iter()
            .fold(self, |this, acl| this.with(acl.as_str()))
    }

    /// A copy out of a locker is an event there too, or it would be a way to read unseen.
    fn from(mut self, source: &Subject) -> Self {
        if self.locker.as_deref() != Some(locker_of_view(&source.locker)) {
            self.source = Some(of_object("CopyFromObject", source).with(self.as_target()).into());
        }
        self.with(format!("from {}/{}", source.locker, source.name))
    }

    fn as_target(&self) -> String {
        format!("to {}/{}", self.locker.as_deref().unwrap_or_default(), self.names.concat())
    }

    /// Adds what the leader has put beside the change.
    pub(super) fn with_input(self, change: &Change, input: Option<&LeaderInput>) -> Self {
        match (change, input) {
            (_, Some(LeaderInput::Attached(all))) => {
                all.iter().fold(self, |this, attached| this.with(&attached.call.function))
            }
            (Change::PrepareEncryption(_), Some(LeaderInput::Locker { data_key: Some(_), .. })) => {
                Self { action: "CreateDataKey", ..self.answered_by(Response::Plain) }
            }
            _ => self,
        }
    }

    fn answered_by(self, response: Response) -> Self {
        Self { response, ..self }
    }

    /// Whether it only prepares another request, or only asks what that one needs.
    pub fn is_preparation(&self) -> bool {
        self.response == Response::Preparation
    }

    /// Takes the version from a change's response. Says whether the change has done anything.
    pub(super) fn learn_from(&mut self, response: &[u8]) -> bool {
        let object: Option<ObjectInfo> = match self.response {
            Response::Plain => return true,
            Response::Preparation => None,
            Response::Object | Response::MaybeObject => decode(response).ok().flatten(),
            Response::OffsetAndObject => decode(response).ok().map(|(_, info): (u64, _)| info),
            Response::ObjectAndIsNew => {
                decode(response).ok().and_then(|(info, is_new): (_, bool)| is_new.then_some(info))
            }
            Response::PartCopy => return matches!(decode(response), Ok(PartCopy::Done(_))),
            Response::Deletion => {
                let deletion = decode(response).unwrap_or(Deletion::Final);
                if let Deletion::Marked(marker) = deletion {
                    self.version = Some(marker.to_string());
                }
                return deletion != Deletion::Unmarked;
            }
        };
        let Some(object) = object else { return false };
        self.version = Some(version_of(&object));
        true
    }

    /// Its one event. A batch has that of its first name.
    pub fn into_event(self, mut event: AuditEvent, result: &str) -> AuditEvent {
        event.action = self.action.into();
        event.locker = self.locker;
        event.name = self.names.into_iter().next();
        event.version = self.version;
        event.detail = self.detail;
        event.result = result.into();
        event
    }

    pub fn into_refusal(self, start: AuditEvent, error: &Error) -> AuditEvent {
        self.into_event(start, error.kind().as_str())
    }

    /// An event for each of its names.
    pub(super) fn into_events(mut self, start: AuditEvent) -> Vec<AuditEvent> {
        let others = self.names.split_off(self.names.len().min(1));
        let of_source = self.source.take().map(|source| source.into_event(start.clone(), OK));
        let mut events = vec![self.into_event(start, OK)];
        events.extend(of_source);
        for name in others {
            let mut event = events[0].clone();
            event.name = Some(name);
            events.push(event);
        }
        events
    }
}

/// An object's id among the versions of its name, or else its version number.
pub fn version_of(object: &ObjectInfo) -> String {
    object.version_id.map_or_else(|| object.version.to_string(), |id| id.to_string())
}
