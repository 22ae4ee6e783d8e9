//! One action that a request takes, with what conditions may look at.

use std::borrow::Cow;

use berth_policy::{Action, Actions, Fact, Target};
use berth_types::Result;
use berth_types::history::VersionId;
use berth_types::key::Permission;
use berth_types::limits::check_name;
use berth_types::object::ReadPoint;
use berth_types::snapshot::locker_of_view;

use super::permissions;
use crate::cluster::access::ANY_GRANT;

/// The name of the locker in an ask that is about none, such as for the list of all.
pub const NO_LOCKER: &str = "";

pub struct Ask<'a> {
    pub action: Action,
    /// An Allow of any of these allows it, and a Deny of any of those denies it.
    pub allowed_by: Actions,
    pub denied_by: Actions,
    /// A key that nothing else lets in needs one of these permissions.
    pub any_of: &'static [Permission],
    pub kind: Kind,
    /// The locker's name, which may name a snapshot or a version too.
    pub view: &'a str,
    pub target: Target<'a>,
    /// The version that a change names.
    pub version: Option<VersionId>,
    /// Where a read goes on that began earlier.
    pub resumes: Option<ReadPoint>,
    pub prefix: Fact<&'a str>,
    pub delimiter: Fact<&'a str>,
    /// What a write gives its object, if that is known.
    pub new_object: Option<NewObject<'a>>,
}

#[derive(Default)]
pub struct NewObject<'a> {
    pub tags: Cow<'a, [(String, String)]>,
    pub asks_encryption: bool,
}

/// How an ask is decided where a statement applies to only some of what it may come to.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// All of it must be allowed, and none of it denied.
    Strict,
    /// It only prepares a request that will be decided strictly. So it is enough that some of it
    /// may be allowed.
    Preparing,
    /// It shows only that the locker exists, and how it stores. Any right in it is enough.
    Presence,
    /// A later effect of the request, which only a Deny stops. That does not bind a caller who
    /// could take the policy away.
    SideEffect,
    /// Only a temporary key's own policy has a say.
    OfTheSession,
}

impl<'a> Ask<'a> {
    /// In a snapshot or on a version, the ask is for the action's counterpart there.
    pub fn new(action: Action, view: &'a str, target: Target<'a>) -> Self {
        let ask = Self {
            action,
            allowed_by: action.into(),
            denied_by: action.into(),
            any_of: permissions::needed(action),
            kind: Kind::Strict,
            view,
            target,
            version: None,
            resumes: None,
            prefix: Fact::Absent,
            delimiter: Fact::Absent,
            new_object: (target != Target::Objects).then(NewObject::default),
        };
        if view.contains('@') { ask.in_the_past() } else { ask }
    }

    pub fn on_bucket(action: Action, view: &'a str) -> Self {
        Self::new(action, view, Target::Bucket)
    }

    pub fn on_object(action: Action, view: &'a str, name: &'a str) -> Self {
        Self::new(action, view, Target::Object(name))
    }

    /// For a request that may act on any object of the locker.
    pub fn on_all(action: Action, view: &'a str) -> Self {
        Self::new(action, view, Target::Objects)
    }

    pub fn to_list(action: Action, view: &'a str, prefix: &'a str, delimiter: &'a str) -> Self {
        let delimiter = Some(delimiter).filter(|delimiter| !delimiter.is_empty()).into();
        Self { prefix: Fact::Is(prefix), delimiter, ..Self::on_bucket(action, view) }
    }

    pub fn to_send_bytes(locker: &'a str) -> Self {
        Self::on_all(Action::PutObject, locker).preparing()
    }

    /// For a step of a write whose tags and encryption another request gives.
    pub fn to_go_on_writing(locker: &'a str, name: &'a str) -> Self {
        Self::on_object(Action::PutObject, locker, name).preparing()
    }

    pub fn for_presence(view: &'a str) -> Self {
        Self {
            allowed_by: Actions::ALL,
            denied_by: Actions::NONE,
            any_of: ANY_GRANT,
            prefix: Fact::Unknown,
            delimiter: Fact::Unknown,
            new_object: None,
            ..Self::on_bucket(Action::GetBucketLocation, view).of_kind(Kind::Presence)
        }
    }

    pub fn preparing(self) -> Self {
        Self { new_object: None, ..self.of_kind(Kind::Preparing) }
    }

    pub fn of_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// An Allow of the current object shows nothing of its past. A Deny of it covers that too, as a
    /// version or a snapshot would otherwise be a way round.
    pub fn in_the_past(self) -> Self {
        let allowed_by: Actions = self.allowed_by.iter().map(Action::in_the_past).collect();
        let denied_by = self
            .denied_by
            .iter()
            .map(Action::in_the_past)
            .collect::<Actions>()
            .with(self.denied_by);
        Self { action: self.action.in_the_past(), allowed_by, denied_by, ..self }
    }

    pub fn at(self, version: Option<VersionId>) -> Self {
        if version.is_some() { Self { version, ..self.in_the_past() } } else { self }
    }

    /// For a request that is `other` just as much.
    pub fn or(self, other: Action) -> Self {
        let other = Self::new(other, self.view, self.target).at(self.version);
        Self {
            allowed_by: self.allowed_by.with(other.allowed_by),
            denied_by: self.denied_by.with(other.denied_by),
            ..self
        }
    }

    /// Each of these texts is compared with every value of a policy, before any handler has seen it.
    pub fn check_lengths(&self) -> Result<()> {
        let name = if let Target::Object(name) = self.target { name } else { "" };
        let known = |fact| if let Fact::Is(text) = fact { text } else { "" };
        [self.view, name, known(self.prefix), known(self.delimiter)]
            .into_iter()
            .filter(|text| !text.is_empty())
            .try_for_each(check_name)
    }

    pub fn locker(&self) -> &'a str {
        locker_of_view(self.view)
    }
}
