//! Decides each of a request's asks.

use std::sync::Arc;

use berth_policy::{
    Action, Actions, Effect, Fact, Facts, Policy, Question, Statement, Target, Truth,
};
use berth_types::access::{Acl, PublicAccessBlock};
use berth_types::key::Permissions;
use berth_types::{Error, ErrorKind, Result};

use super::ask::{Ask, Kind, NO_LOCKER};
use super::permissions;
use crate::cluster::access::{self, ANY_GRANT, Caller};
use crate::cluster::locker_access;
use crate::locker::LockerState;
use crate::locker::view::{Moment, View};
use crate::record::{LockerAccess, Principal, Requester};

/// The value of S3's header for an object that is encrypted.
const ENCRYPTION: &str = "AES256";
/// A name that no principal has.
const UNNAMED: &str = "";
/// What a public locker allows, and what a public object does.
const OF_PUBLIC_LOCKERS: [Action; 2] = [Action::GetObject, Action::ListBucket];
const OF_PUBLIC_OBJECTS: Action = Action::GetObject;

/// Gives `own`, with what the lockers allow it added.
pub fn decide(
    state: &LockerState,
    requester: Requester,
    own: Caller,
    asks: &[Ask],
) -> Result<Caller> {
    let mut widened = own.clone();
    let mut loaded: Option<(&str, Option<Arc<LockerAccess>>)> = None;
    for ask in asks {
        if ask.locker() == NO_LOCKER && *requester.principal == Principal::Anonymous {
            return Err(ErrorKind::Denied.because("that needs an access key"));
        }
        ask.check_lengths()?;
        if loaded.as_ref().is_none_or(|(name, _)| *name != ask.locker()) {
            loaded = Some((ask.locker(), locker_access::find(state.cluster(), ask.locker())?));
        }
        let access = loaded.as_ref().and_then(|(_, access)| access.as_deref());
        let session = requester.narrowing.and_then(|narrowing| narrowing.policy.as_ref());
        let needs_object = session.is_some_and(Policy::looks_at_the_object)
            || access.is_some_and(|access| {
                access.policy.looks_at_the_object()
                    || (access.has_object_acls && !is_granted(&own, access, ask))
            });
        let stored = needs_object.then(|| Stored::look_up(state, ask)).flatten();
        let case =
            Case { state, requester, caller: &own, name: own.name(), ask, stored: stored.as_ref() };

        session.map_or(Ok(()), |policy| case.check_session(policy))?;
        if let Some(access) = access.filter(|_| ask.kind != Kind::OfTheSession)
            && let Some(way) = case.check_locker(access)?
        {
            let name = if let Target::Object(name) = ask.target { Some(name) } else { None };
            let implied = match ask.kind {
                Kind::Presence => Permissions::default(),
                _ => permissions::implied(ask.action),
            };
            widened.allow(access.locker, name, implied, way == Way::ForEveryone);
        }
    }
    Ok(widened)
}

/// Whether the caller's own grants have what `ask` cannot do without.
fn is_granted(caller: &Caller, access: &LockerAccess, ask: &Ask) -> bool {
    if permissions::needs_all(ask.action) {
        return caller.holds_all(access.locker);
    }
    let here = match (ask.target, ask.prefix) {
        (Target::Object(name), _) | (Target::Bucket, Fact::Is(name)) => caller.under(name),
        (Target::Objects, _) if ask.kind == Kind::Preparing => caller.under_any_prefix(),
        _ => std::borrow::Cow::Borrowed(caller),
    };
    here.holds(Some(access.locker), ask.any_of)
}

/// What conditions and ACLs need to know of the object that an ask is about.
struct Stored {
    /// It has none if it does not exist.
    tags: Vec<(String, String)>,
    acl: Option<Acl>,
    locker_encrypts: bool,
}

impl Stored {
    /// Gives `None` where it cannot be told. A read that goes on in bytes which have been replaced
    /// is not of the object that is there now.
    fn look_up(state: &LockerState, ask: &Ask) -> Option<Self> {
        let Target::Object(name) = ask.target else { return None };
        let mut view = View::authorize(state, &Caller::Admin, ask.view, ANY_GRANT).ok()?;
        view.moment = ask.version.map_or(view.moment, Moment::Version);
        let object = view.find_object(state, name).ok()?;
        if let Some(point) = ask.resumes
            && object.as_ref().is_none_or(|object| object.extent_map.id != point.extent_map)
        {
            return None;
        }
        let labels = object.and_then(|object| object.labels).unwrap_or_default();
        Some(Self {
            tags: labels.tags,
            acl: labels.acl,
            locker_encrypts: view.locker.settings.encrypts,
        })
    }
}

/// How a locker lets a caller in.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Way {
    ForEveryone,
    ByName,
}

/// One ask, and all that is known about it.
#[derive(Clone, Copy)]
struct Case<'a> {
    state: &'a LockerState<'a>,
    requester: Requester<'a>,
    caller: &'a Caller,
    /// The name that principals are compared with.
    name: &'a str,
    ask: &'a Ask<'a>,
    stored: Option<&'a Stored>,
}

impl Case<'_> {
    fn check_session(&self, policy: &Policy) -> Result<()> {
        let is_allowed = self.ask.kind == Kind::SideEffect
            || policy.with_effect(Effect::Allow).any(|statement| self.is_allowed_by(statement));
        if is_allowed && !self.is_denied_by(policy) {
            return Ok(());
        }
        Err(self.refusal("the temporary key's own policy does not allow"))
    }

    /// Gives the way in which the locker allows the ask, or `None` if that is up to the grants.
    fn check_locker(&self, access: &LockerAccess) -> Result<Option<Way>> {
        let is_side_effect = self.ask.kind == Kind::SideEffect;
        let is_exempt = match self.caller {
            _ if is_side_effect => self.could_remove_policy(access),
            // The admin can always mend a locker's settings, and take away a policy that binds all.
            Caller::Admin => !self.ask.action.is_on_contents(),
            Caller::Key(_) => false,
        };
        if !is_exempt && self.is_denied_by_locker(access) {
            return Err(self.refusal_by_locker(access, "the locker's policy denies"));
        }
        let way = self.way_in(access).filter(|_| !is_side_effect);
        if way.is_none() && !is_side_effect && !is_granted(self.caller, access, self.ask) {
            return Err(self.refusal_by_locker(
                access,
                match self.requester.principal {
                    Principal::Anonymous => "without an access key, the locker does not allow",
                    _ => "neither the key's grants nor the locker's policy allow",
                },
            ));
        }
        Ok(way)
    }

    fn could_remove_policy(&self, access: &LockerAccess) -> bool {
        let ask = Ask::on_bucket(Action::DeleteBucketPolicy, self.ask.locker());
        let removal = Case { ask: &ask, stored: None, ..*self };
        let session = self.requester.narrowing.and_then(|narrowing| narrowing.policy.as_ref());
        self.caller.holds_all(access.locker)
            && session.is_none_or(|policy| removal.check_session(policy).is_ok())
            && (self.caller.key().is_none() || !removal.is_denied_by_locker(access))
    }

    /// The case as the locker's policy sees it. A later key of a name that the policy has is not the
    /// key that was meant.
    fn as_known_to(&self, access: &LockerAccess) -> Self {
        let is_namesake = self.caller.key().is_some_and(|key| access.names_an_earlier(key));
        Self { name: if is_namesake { UNNAMED } else { self.name }, ..*self }
    }

    /// A Deny of a name binds any key of that name.
    fn is_denied_by_locker(&self, access: &LockerAccess) -> bool {
        let known = self.as_known_to(access);
        self.is_denied_by(&access.policy)
            || (known.name != self.name && known.is_denied_by(&access.policy))
    }

    fn way_in(&self, access: &LockerAccess) -> Option<Way> {
        let is_forbidden = self.state.globals().forbids_public_access();
        let block =
            if is_forbidden { PublicAccessBlock::ALL } else { access.block.unwrap_or_default() };
        let way_of = |statement: &Statement| match statement.is_for_everyone() {
            false => Some(Way::ByName),
            true if is_forbidden || (block.restrict_public_buckets && statement.is_public()) => {
                None
            }
            true => Some(Way::ForEveryone),
        };
        let known = self.as_known_to(access);
        let allowing = access
            .policy
            .with_effect(Effect::Allow)
            .filter(|statement| known.is_allowed_by(statement));
        let by_policy = allowing.filter_map(way_of).max();

        let is_among =
            |actions: Actions| self.ask.allowed_by.meets(actions) && self.is_of_the_present();
        let admits = |acl: Option<Acl>| match acl {
            _ if block.ignore_public_acls => false,
            Some(Acl::PublicRead) => true,
            Some(_) => *self.requester.principal != Principal::Anonymous,
            None => false,
        };
        let object_acl = match self.ask.kind {
            // HeadBucket is how scanners tell that a bucket is public.
            Kind::Presence if self.ask.action == Action::ListBucket => None,
            Kind::Presence => access.has_object_acls.then_some(Acl::PublicRead),
            _ => self.stored.and_then(|stored| stored.acl),
        };
        let is_open = (access.is_public
            && !block.restrict_public_buckets
            && is_among(OF_PUBLIC_LOCKERS.into_iter().collect()))
            || (admits(access.acl) && is_among(Action::ListBucket.into()))
            || (admits(object_acl) && is_among(OF_PUBLIC_OBJECTS.into()));
        by_policy.or(is_open.then_some(Way::ForEveryone))
    }

    fn is_of_the_present(&self) -> bool {
        self.ask.view == self.ask.locker()
    }

    fn is_allowed_by(&self, statement: &Statement) -> bool {
        let question = self.question(self.ask.allowed_by);
        match self.ask.kind {
            Kind::Preparing => statement.applies(&question) >= Truth::Maybe,
            Kind::Presence => [Target::Bucket, Target::Objects]
                .into_iter()
                .any(|target| statement.applies(&Question { target, ..question }) >= Truth::Maybe),
            _ => statement.applies(&question) == Truth::Yes,
        }
    }

    fn is_denied_by(&self, policy: &Policy) -> bool {
        let is_lenient = matches!(self.ask.kind, Kind::Preparing | Kind::Presence);
        let enough = if is_lenient { Truth::Yes } else { Truth::Maybe };
        let question = self.question(self.ask.denied_by);
        policy.with_effect(Effect::Deny).any(|statement| statement.applies(&question) >= enough)
    }

    fn question(&self, actions: Actions) -> Question<'_> {
        fn known<T>(value: Option<T>) -> Fact<T> {
            value.map_or(Fact::Unknown, Fact::Is)
        }
        let Self { requester, ask, stored, .. } = self;
        let encryption = match (&ask.new_object, stored) {
            (Some(new), Some(stored)) => {
                (new.asks_encryption || stored.locker_encrypts).then_some(ENCRYPTION).into()
            }
            _ => Fact::Unknown,
        };
        let facts = Facts {
            address: known(requester.origin.map(|origin| origin.address)),
            is_secure: known(requester.origin.map(|origin| origin.is_secure)),
            prefix: ask.prefix,
            delimiter: ask.delimiter,
            existing_tags: match ask.target {
                Target::Bucket if ask.kind != Kind::Presence => Fact::Absent,
                _ => known(stored.map(|stored| &stored.tags[..])),
            },
            request_tags: known(ask.new_object.as_ref().map(|new| &new.tags[..])),
            encryption,
        };
        Question { key: self.name, actions, bucket: ask.locker(), target: ask.target, facts }
    }

    /// A caller with no right in a locker does not learn that it exists.
    fn refusal_by_locker(&self, access: &LockerAccess, cause: &str) -> Error {
        let presence = Ask::for_presence(self.ask.locker());
        let may_know = self.caller.has_grant_in(access.locker)
            || Case { ask: &presence, stored: None, ..*self }.way_in(access).is_some();
        if may_know { self.refusal(cause) } else { access::no_such_locker(self.ask.locker()) }
    }

    fn refusal(&self, cause: &str) -> Error {
        let action = self.ask.action;
        let reach =
            if self.ask.target == Target::Objects { " on objects that this may touch" } else { "" };
        ErrorKind::Denied.because(format!("{cause} {}:{}{reach}", action.service(), action.name()))
    }
}
