//! What a policy is asked about a request.

use std::net::IpAddr;

use crate::Actions;

/// An answer that allows for what is not known. `min` of two is their "and", and `max` their "or".
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Truth {
    /// It does not hold.
    No,
    /// It holds for some of the objects in question, or depends on a fact that is unknown.
    Maybe,
    /// It holds.
    Yes,
}

impl Truth {
    pub(crate) fn negated_if(self, is_negated: bool) -> Self {
        match self {
            Self::No if is_negated => Self::Yes,
            Self::Yes if is_negated => Self::No,
            same => same,
        }
    }
}

impl From<bool> for Truth {
    fn from(holds: bool) -> Self {
        if holds { Self::Yes } else { Self::No }
    }
}

/// Whether a statement applies to a request that does any of `actions` to `target`.
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// The name of the request's key, which is [`ADMIN`](crate::ADMIN) for the admin's.
    pub key: &'a str,
    /// The actions, of which one is enough.
    pub actions: Actions,
    /// The bucket's name.
    pub bucket: &'a str,
    /// What in the bucket the request is about.
    pub target: Target<'a>,
    /// What conditions look at.
    pub facts: Facts<'a>,
}

/// What a request is about.
#[derive(Clone, Copy, PartialEq)]
pub enum Target<'a> {
    /// The bucket itself.
    Bucket,
    /// The object of this name.
    Object(&'a str),
    /// Objects whose names are not known.
    Objects,
}

/// What is known of the value of one condition key.
#[derive(Clone, Copy, Default)]
pub enum Fact<T> {
    /// It may have any value.
    #[default]
    Unknown,
    /// The request has none.
    Absent,
    /// It has this value.
    Is(T),
}

impl<T> Fact<T> {
    pub(crate) fn and_then<U>(self, find: impl FnOnce(T) -> Option<U>) -> Fact<U> {
        match self {
            Self::Unknown => Fact::Unknown,
            Self::Absent => Fact::Absent,
            Self::Is(value) => find(value).into(),
        }
    }
}

impl<T> From<Option<T>> for Fact<T> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Absent, Self::Is)
    }
}

/// The values of the condition keys. By default none is known.
#[derive(Clone, Copy, Default)]
pub struct Facts<'a> {
    /// `aws:SourceIp`.
    pub address: Fact<IpAddr>,
    /// `aws:SecureTransport`.
    pub is_secure: Fact<bool>,
    /// `s3:prefix`.
    pub prefix: Fact<&'a str>,
    /// `s3:delimiter`.
    pub delimiter: Fact<&'a str>,
    /// `s3:ExistingObjectTag`.
    pub existing_tags: Fact<&'a [(String, String)]>,
    /// `s3:RequestObjectTag`.
    pub request_tags: Fact<&'a [(String, String)]>,
    /// `s3:x-amz-server-side-encryption`.
    pub encryption: Fact<&'a str>,
}
