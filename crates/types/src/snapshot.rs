//! Snapshots of a locker, and the names by which a read reaches the past.

use std::fmt;
use std::time::Duration;

use minicbor::{Decode, Encode};

use crate::Result;
use crate::error::require;
use crate::history::VersionId;
use crate::limits::{SNAPSHOTS_MAX, check_label};

/// A locker as it was at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct SnapshotInfo {
    /// Its name, without its locker's.
    #[n(0)]
    pub name: String,
    /// When it was taken, in milliseconds since 1970.
    #[n(1)]
    pub created_unix_ms: u64,
    /// How many objects it has.
    #[n(2)]
    pub objects: u64,
    /// The bytes in those, and in the parts of any uploads that were unfinished then.
    #[n(3)]
    pub bytes: u64,
    /// Whether the locker's schedule took it, and so will delete it.
    #[n(4)]
    pub is_scheduled: bool,
}

/// Takes a snapshot at regular times, and deletes the oldest that it has taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct SnapshotSchedule {
    /// The time between two snapshots.
    #[n(0)]
    pub every: Duration,
    /// How many it keeps.
    #[n(1)]
    pub keep: u32,
}

impl SnapshotSchedule {
    /// `every` is from a second to a year, and `keep` from 1 to 1,024.
    pub fn new(every: Duration, keep: u32) -> Self {
        Self { every, keep }
    }

    pub(crate) fn check(self) -> Result<()> {
        require((1..=366 * 86_400).contains(&self.every.as_secs()), || {
            format!("snapshots are taken every 1s to every year, not every {:?}", self.every)
        })?;
        require((1..=SNAPSHOTS_MAX).contains(&(self.keep as usize)), || {
            format!("a schedule keeps 1 to {SNAPSHOTS_MAX} snapshots, not {}", self.keep)
        })
    }
}

/// Work during which a locker's contents can be neither read nor changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum LockerTask {
    /// It is a new clone, and is being filled.
    #[n(0)]
    Cloning,
    /// It is being put back to a snapshot.
    #[n(1)]
    Restoring,
}

impl_words!(LockerTask, "a task");

/// What differs between a snapshot and another state of its locker.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Difference {
    /// What kind of thing it is.
    #[n(0)]
    pub item: ItemKind,
    /// Its name. The locker's own attributes have none.
    #[n(1)]
    pub name: String,
    /// How it differs.
    #[n(2)]
    pub change: ChangeKind,
}

/// Describes one difference.
pub fn difference(item: ItemKind, name: String, change: ChangeKind) -> Difference {
    Difference { item, name, change }
}

/// A kind of thing that a snapshot holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum ItemKind {
    /// The locker's own attributes.
    #[n(0)]
    Attributes,
    /// A list.
    #[n(1)]
    List,
    /// A map.
    #[n(2)]
    Map,
    /// An object or a table.
    #[n(3)]
    Object,
}

impl_words!(ItemKind, "a kind of item");

/// How a thing differs in the second of two states.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
#[cbor(index_only)]
#[derive(strum::Display, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "kebab-case")]
#[non_exhaustive]
pub enum ChangeKind {
    /// Only the second has it.
    #[n(0)]
    Added,
    /// Only the first has it.
    #[n(1)]
    Removed,
    /// It has been written to, or its attributes, headers or tags differ.
    #[n(2)]
    Changed,
}

impl_words!(ChangeKind, "a kind of change");

/// What a read gives as its locker: `L`, the snapshot `L@S`, or `L@=V` for the version `V` of the
/// object that it names. A server of version 1 refuses the last two as bad names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ViewName<'a> {
    /// The locker's own name.
    pub locker: &'a str,
    /// Which state of it is meant.
    pub at: At<'a>,
}

/// A state of a locker, or of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum At<'a> {
    /// The present.
    Now,
    /// The snapshot of this name.
    Snapshot(&'a str),
    /// This version.
    Version(VersionId),
}

impl<'a> ViewName<'a> {
    /// Checks both parts of `text`.
    pub fn parse(text: &'a str) -> Result<Self> {
        let locker = locker_of_view(text);
        check_label("a locker", locker)?;
        let at = match text[locker.len()..].strip_prefix('@') {
            None => At::Now,
            Some(rest) => match rest.strip_prefix('=') {
                Some(id) => At::Version(id.parse()?),
                None => check_label("a snapshot", rest).map(|()| At::Snapshot(rest))?,
            },
        };
        Ok(Self { locker, at })
    }
}

impl fmt::Display for ViewName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.at {
            At::Now => f.write_str(self.locker),
            At::Snapshot(snapshot) => write!(f, "{}@{snapshot}", self.locker),
            At::Version(id) => write!(f, "{}@={id}", self.locker),
        }
    }
}

/// The locker in a [`ViewName`], which is not checked.
pub fn locker_of_view(text: &str) -> &str {
    text.split_once('@').map_or(text, |(locker, _)| locker)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_view_names_a_locker_a_snapshot_or_a_version() {
        for good in ["docs", "docs@monday", "docs@=7", "docs@=null", "docs@7"] {
            assert_eq!(ViewName::parse(good).unwrap().to_string(), good);
        }
        assert_eq!(ViewName::parse("docs@7").unwrap().at, At::Snapshot("7"));
        for bad in ["@a", "docs@", "docs@a@b", "docs@=", "docs@=a", "docs@A"] {
            assert!(ViewName::parse(bad).is_err(), "{bad}");
        }
    }
}
