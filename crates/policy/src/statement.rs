//! A policy as it is stored, and whether one of its statements applies to a request.

use minicbor::{Decode, Encode};

use crate::Actions;
use crate::condition::Condition;
use crate::pattern::Pattern;
use crate::question::{Question, Target, Truth};

/// Stands for the admin's key where keys go by their names. No key can have this name.
pub const ADMIN: &str = "(admin)";

/// The statements of a bucket's or a session's policy.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[cbor(transparent)]
pub struct Policy(#[n(0)] pub(crate) Vec<Statement>);

/// What a statement does to the requests that it applies to.
#[derive(Clone, Copy, Debug, PartialEq, Encode, Decode)]
#[cbor(index_only)]
pub enum Effect {
    /// It allows them, unless another denies them.
    #[n(0)]
    Allow,
    /// It denies them, whatever allows them.
    #[n(1)]
    Deny,
}

/// One statement.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub struct Statement {
    #[n(0)] pub(crate) effect: Effect,
    #[n(1)] pub(crate) principals: Principals,
    #[n(2)] pub(crate) actions: Actions,
    /// Patterns of `BUCKET` and of `BUCKET/NAME`.
    #[n(3)] pub(crate) resources: Vec<Pattern>,
    /// It is about all resources but those.
    #[n(4)] pub(crate) excepts_resources: bool,
    #[n(5)] pub(crate) conditions: Vec<Condition>,
}

/// Whom a statement is about. Keys go by their names.
#[derive(Clone, Debug, PartialEq, Encode, Decode)]
#[rustfmt::skip]
pub(crate) enum Principals {
    /// Any key, and anonymous callers.
    #[n(0)] Everyone,
    #[n(1)] Only(#[n(0)] Vec<String>),
    #[n(2)] AllBut(#[n(0)] Vec<String>),
}

impl Policy {
    /// Its statements with this effect.
    pub fn with_effect(&self, effect: Effect) -> impl Iterator<Item = &Statement> {
        self.0.iter().filter(move |statement| statement.effect == effect)
    }

    /// Whether it has no statement.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any statement [is public](Statement::is_public).
    pub fn is_public(&self) -> bool {
        self.0.iter().any(Statement::is_public)
    }

    /// Whether a decision needs the tags that the object has, or how it would be stored.
    pub fn looks_at_the_object(&self) -> bool {
        self.0
            .iter()
            .flat_map(|statement| &statement.conditions)
            .any(Condition::looks_at_the_object)
    }

    /// The names of the keys that it names, other than the admin's.
    pub fn key_names(&self) -> impl Iterator<Item = &str> {
        let names = self.0.iter().flat_map(|statement| statement.principals.names());
        names.map(String::as_str).filter(|name| *name != ADMIN)
    }

    /// How many principals, resources and values a request may be compared with.
    pub fn value_count(&self) -> usize {
        let of_one = |statement: &Statement| {
            let of_conditions: usize =
                statement.conditions.iter().map(Condition::value_count).sum();
            let of_resources: usize = statement.resources.iter().map(Pattern::value_count).sum();
            statement.principals.names().len() + of_resources + of_conditions
        };
        self.0.iter().map(of_one).sum()
    }
}

impl Principals {
    fn names(&self) -> &[String] {
        match self {
            Self::Everyone => &[],
            Self::Only(names) | Self::AllBut(names) => names,
        }
    }

    fn include(&self, key: &str) -> bool {
        let is_named = self.names().iter().any(|name| name == key);
        is_named == matches!(self, Self::Only(_))
    }
}

impl Statement {
    /// Whether its principal is `*`.
    pub fn is_for_everyone(&self) -> bool {
        self.principals == Principals::Everyone
    }

    /// Whether it allows something to everyone, with no condition that limits their addresses.
    pub fn is_public(&self) -> bool {
        self.effect == Effect::Allow
            && self.is_for_everyone()
            && !self.conditions.iter().any(Condition::limits_callers)
    }

    /// Whether its principal, action, resource and conditions all fit.
    pub fn applies(&self, question: &Question) -> Truth {
        if !self.actions.meets(question.actions) || !self.principals.include(question.key) {
            return Truth::No;
        }
        let conditions = self.conditions.iter().map(|condition| condition.holds(&question.facts));
        match self.covers(question.bucket, question.target) {
            Truth::No => Truth::No,
            covers => conditions.fold(covers, Truth::min),
        }
    }

    pub(crate) fn covers(&self, bucket: &str, target: Target) -> Truth {
        let mut patterns = self.resources.iter();
        let is_listed = match target {
            Target::Bucket => patterns.any(|pattern| pattern.matches(bucket)).into(),
            Target::Object(name) => {
                let path = [bucket, "/", name].concat();
                patterns.any(|pattern| pattern.matches(&path)).into()
            }
            Target::Objects => {
                let start = [bucket, "/"].concat();
                patterns.map(|pattern| pattern.matches_after(&start)).fold(Truth::No, Truth::max)
            }
        };
        is_listed.negated_if(self.excepts_resources)
    }
}
