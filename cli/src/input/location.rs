//! `LOCKER/NAME`, as it is typed. All after the first `/` is the name, byte for byte. The locker
//! may be `LOCKER@SNAPSHOT`.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context, Error, Result, ensure};
use berth_client::table::Table;
use berth_client::{Client, List, Map, Object, VersionId};
use berth_types::limits::{check_label, check_name};

/// A locker, and a name or the start of names in it, which may be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    pub locker: String,
    pub name: String,
}

impl FromStr for Location {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (locker, name) = text.split_once('/').unwrap_or((text, ""));
        check_locker_or_snapshot(locker)?;
        if !name.is_empty() {
            check_name(name)?;
        }
        Ok(Self { locker: locker.to_owned(), name: name.to_owned() })
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.locker, self.name)
    }
}

impl Location {
    /// Parses a location that must have a name.
    pub fn named(text: &str) -> Result<Self> {
        let location: Self = text.parse()?;
        ensure!(!location.name.is_empty(), "the name is missing: write {location}NAME");
        Ok(location)
    }

    /// This as a folder, so that `logs` covers `logs/a` and not `logs-old`.
    pub fn folder(mut self) -> Self {
        if !self.is_folder() {
            self.name.push('/');
        }
        self
    }

    pub fn is_folder(&self) -> bool {
        self.name.is_empty() || self.name.ends_with('/')
    }

    pub fn object(&self, client: &Client) -> Object {
        client.locker(&self.locker).object(&self.name)
    }

    /// The object, or one version of it.
    pub fn object_at(&self, client: &Client, version: Option<VersionId>) -> Result<Object> {
        let Some(id) = version else { return Ok(self.object(client)) };
        ensure!(
            !self.is_in_snapshot(),
            "a snapshot has one version of each object: leave out --version"
        );
        Ok(self.object(client).at_version(id))
    }

    /// Refuses a snapshot once, where the cluster would refuse each of a command's changes.
    pub fn require_writable(&self) -> Result<()> {
        let locker = &self.locker;
        ensure!(
            !self.is_in_snapshot(),
            "{locker} is a snapshot, and can only be read: copy or clone it"
        );
        Ok(())
    }

    fn is_in_snapshot(&self) -> bool {
        self.locker.contains('@')
    }

    pub fn table(&self, client: &Client) -> Table {
        client.locker(&self.locker).table(&self.name)
    }

    pub fn list(&self, client: &Client) -> List {
        client.locker(&self.locker).list(&self.name)
    }

    pub fn map(&self, client: &Client) -> Map {
        client.locker(&self.locker).map(&self.name)
    }
}

/// Parses a locker's name, with or without a `/` after it.
pub fn locker(text: &str) -> Result<String> {
    let name = text.strip_suffix('/').unwrap_or(text);
    check_label("a locker", name)?;
    Ok(name.to_owned())
}

/// As [`locker`], and takes `LOCKER@SNAPSHOT` too.
pub fn locker_or_snapshot(text: &str) -> Result<String> {
    let name = text.strip_suffix('/').unwrap_or(text);
    check_locker_or_snapshot(name)?;
    Ok(name.to_owned())
}

fn check_locker_or_snapshot(text: &str) -> Result<()> {
    match text.split_once('@') {
        Some((locker, snapshot)) => {
            check_label("a locker", locker).and(check_label("a snapshot", snapshot))?
        }
        None => check_label("a locker", text)?,
    }
    Ok(())
}

/// `LOCKER@SNAPSHOT`.
#[derive(Clone)]
pub struct SnapshotName {
    pub locker: String,
    pub name: String,
}

impl FromStr for SnapshotName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = locker_or_snapshot(text)?;
        let missing = || format!("the snapshot is missing: write {text}@NAME");
        let (locker, name) = text.split_once('@').with_context(missing)?;
        Ok(Self { locker: locker.into(), name: name.into() })
    }
}

impl fmt::Display for SnapshotName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.locker, self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_never_tidied() {
        for name in ["a b", "/a", "a//b", "../é", "a/"] {
            let location = Location::named(&format!("docs/{name}")).unwrap();
            assert_eq!((&*location.locker, &*location.name), ("docs", name));
        }
    }

    #[test]
    fn a_missing_locker_or_name_is_refused() {
        for text in ["", "/a", "docs", "docs/", "Docs/a", &format!("docs/{}", "x".repeat(1025))] {
            assert!(Location::named(text).is_err(), "{text}");
        }
    }

    #[test]
    fn only_an_at_sign_before_the_first_slash_names_a_snapshot() {
        assert!(Location::named("docs@monday/a").unwrap().is_in_snapshot());
        assert!(!Location::named("docs/a@monday").unwrap().is_in_snapshot());
        for text in ["docs@/a", "@monday/a", "docs@a@b/a", "docs@=7/a"] {
            assert!(Location::named(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_folder_is_the_whole_locker_or_ends_with_a_slash() {
        let folder = |text: &str| text.parse::<Location>().unwrap().folder().name;
        assert_eq!(["d", "d/", "d/a", "d/a/"].map(folder), ["", "", "a/", "a/"]);
    }
}
