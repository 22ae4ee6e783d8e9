//! Listings, which are read a page at a time. The response that each names is one item of a page.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use std::marker::PhantomData;

use berth_types::attribute::Filter;
use berth_types::codec::{Decodable, Encodable};
use berth_types::collection::{CollectionInfo, CollectionKind, MapEntry};
use berth_types::function::FunctionInfo;
use berth_types::history::ObjectVersion;
use berth_types::key::KeyInfo;
use berth_types::locker::LockerInfo;
use berth_types::object::ObjectInfo;
use berth_types::snapshot::{Difference, SnapshotInfo};
use minicbor::bytes::ByteVec;
use minicbor::{Decode, Encode};

use super::Message;
use super::query::{List, Query};
use crate::Request;

requests! {
    /// Something to list, as it crosses the wire.
    pub enum Listing {
        0 => Lockers -> LockerInfo,
        1 => Keys -> KeyInfo,
        2 => Objects -> ObjectInfo,
        3 => Collections -> CollectionInfo,
        4 => Members -> ObjectInfo,
        5 => Entries -> MapEntry,
        6 => Functions -> FunctionInfo,
        7 => Versions -> ObjectVersion,
        8 => Snapshots -> SnapshotInfo,
        9 => Differences -> Difference,
    }
}

/// The lockers that the caller's key reaches.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Lockers;

/// The access keys.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Keys;

/// The objects whose names start with `prefix` and come after `after`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Objects {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub prefix: String,
    #[n(2)]
    pub after: Option<String>,
}

/// A locker's lists, or its maps.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Collections {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub kind: CollectionKind,
}

/// A list's members, or those of them that pass `filter`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Members {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub list: String,
    #[n(2)]
    pub filter: Option<Filter>,
}

/// A map's entries.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Entries {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub map: String,
}

/// Every version of every added function.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Functions;

/// Every version and delete marker of the names that start with `prefix`. The newest of a name comes
/// first.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Versions {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub prefix: String,
}

/// A locker's snapshots, newest first.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Snapshots {
    #[n(0)]
    pub locker: String,
}

/// What differs between two states of one locker. Each is `L` or `L@S`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Differences {
    #[n(0)]
    pub from: String,
    #[n(1)]
    pub to: String,
}

/// Where a listing goes on. Its bytes mean nothing to a client.
pub type Cursor = Option<ByteVec>;

/// Part of a listing. It may be short or empty before the end, which is where `next` is `None`.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Page<T> {
    #[n(0)]
    pub items: Vec<T>,
    #[n(1)]
    pub next: Cursor,
}

/// A [`List`] request that knows the type of its items.
pub struct ListOf<T> {
    list: List,
    item: PhantomData<fn() -> T>,
}

impl<T> ListOf<T> {
    /// Asks for the first page of `listing`, of at most `limit` items.
    pub fn new(listing: impl Request<Response = T> + Into<Listing>, limit: u32) -> Self {
        Self { list: List { listing: listing.into(), cursor: None, limit }, item: PhantomData }
    }

    /// Asks for another page of the same listing.
    pub fn page(&self, cursor: Cursor, limit: u32) -> Self {
        let listing = self.list.listing.clone();
        Self { list: List { listing, cursor, limit }, item: PhantomData }
    }
}

impl<T: Encodable + Decodable> Request for ListOf<T> {
    type Response = Page<T>;
}

impl<T> From<ListOf<T>> for Message {
    fn from(request: ListOf<T>) -> Self {
        Self::Query(Query::List(request.list))
    }
}
