//! The format versions of what a cluster stores and does, and what each server says that it runs.
//!
//! A cluster has one *active* version. A server that supports a newer one behaves as the active one
//! did, until the admin finishes the upgrade.

use std::fmt;

use minicbor::{Decode, Encode};

use crate::{ErrorKind, Result};

/// A version of the commands, the records and the requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[cbor(transparent)]
pub struct FormatVersion(#[n(0)] pub u8);

impl FormatVersion {
    /// The version of a state to which no command has been applied yet.
    pub const NONE: Self = Self(0);
    /// The version of a server or a backup that names none.
    pub const FIRST: Self = Self(1);
    /// The newest that this program supports.
    pub const NEWEST: Self = Self(2);

    /// Refuses `feature` unless this version, the active one, is `needed` or later.
    pub fn require(self, needed: Self, feature: &str) -> Result<()> {
        if self >= needed {
            return Ok(());
        }
        Err(ErrorKind::Unsupported.because(format!(
            "{feature} needs version {needed}, and this cluster is at version {self}: upgrade \
             every server, and then run `berth upgrade finish`"
        )))
    }

    /// Refuses `what`, which is of this version, if it is newer than this program.
    pub fn require_known(self, what: &str) -> Result<()> {
        if self <= Self::NEWEST {
            return Ok(());
        }
        Err(ErrorKind::Unsupported.because(format!(
            "{what} has format {self}, and this version of Berth reads up to {}: upgrade it",
            Self::NEWEST
        )))
    }
}

impl fmt::Display for FormatVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The program that a server runs.
#[derive(Clone, Debug, PartialEq, Eq, Encode, Decode)]
pub struct Software {
    /// Its release, for people to read. A server of version 1 does not say.
    #[n(0)]
    pub release: Option<String>,
    /// The newest version that it supports.
    #[n(1)]
    pub supports: FormatVersion,
}

impl Software {
    /// What a server runs if it does not say.
    pub const SILENT: Self = Self { release: None, supports: FormatVersion::FIRST };

    /// This program.
    pub fn own() -> Self {
        Self { release: Some(env!("CARGO_PKG_VERSION").into()), supports: FormatVersion::NEWEST }
    }
}

/// How far an upgrade has come.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[non_exhaustive]
pub struct UpgradeStatus {
    /// The version that the cluster works at.
    #[n(0)]
    pub active: u8,
    /// The metadata servers, the osd-nodes, and the gateways of version 2 or later.
    #[n(1)]
    pub servers: Vec<ServerVersion>,
}

impl UpgradeStatus {
    /// The version that finishing the upgrade would activate: the newest that any server supports.
    /// It is at least 2, the first version that can be activated.
    pub fn target(&self) -> u8 {
        self.servers.iter().filter_map(|server| server.supports).fold(self.active.max(2), u8::max)
    }

    /// The servers that keep the upgrade from being finished.
    pub fn behind(&self) -> Vec<&ServerVersion> {
        let target = self.target();
        let is_behind = |server: &&ServerVersion| {
            target > self.active && server.required && server.supports < Some(target)
        };
        self.servers.iter().filter(is_behind).collect()
    }
}

/// What one server runs.
#[derive(Clone, Debug, Default, PartialEq, Encode, Decode)]
#[non_exhaustive]
pub struct ServerVersion {
    /// Its command: `metadata-server`, `osd-node` or `s3-gateway`.
    #[n(0)]
    pub kind: String,
    /// A member's id, an osd-node's node, or a gateway's host.
    #[n(1)]
    pub name: String,
    /// Its `host:port`.
    #[n(2)]
    pub address: String,
    /// Its release, if it says.
    #[n(3)]
    pub release: Option<String>,
    /// The newest version that it supports, or `None` if it has not been heard from.
    #[n(4)]
    pub supports: Option<u8>,
    /// Whether an upgrade waits for it. None waits for a gateway, or for an osd-node that is out
    /// of service.
    #[n(5)]
    pub required: bool,
}

/// The kinds of [`ServerVersion`].
pub mod kind {
    /// A member.
    pub const MEMBER: &str = "metadata-server";
    /// A node with disks.
    pub const NODE: &str = "osd-node";
    /// A gateway.
    pub const GATEWAY: &str = "s3-gateway";
}

/// Describes a server. `software` is `None` if it has not been heard from.
pub fn server(kind: &str, name: &str, address: &str, software: Option<Software>) -> ServerVersion {
    ServerVersion {
        kind: kind.into(),
        name: name.into(),
        address: address.into(),
        supports: software.as_ref().map(|software| software.supports.0),
        release: software.and_then(|software| software.release),
        required: kind != kind::GATEWAY,
    }
}

/// Refuses to finish an upgrade while any server is behind, and names those.
pub fn require_none_behind(status: &UpgradeStatus) -> Result<()> {
    const NAMED_MAX: usize = 20;
    let behind = status.behind();
    if behind.is_empty() {
        return Ok(());
    }
    let describe = |server: &&ServerVersion| {
        let ServerVersion { kind, name, address, .. } = server;
        match server.supports {
            Some(version) => format!("{kind} {name} at {address} supports version {version}"),
            None => format!("{kind} {name} at {address} has not said what it runs"),
        }
    };
    let mut named: Vec<_> = behind.iter().take(NAMED_MAX).map(describe).collect();
    if behind.len() > NAMED_MAX {
        named.push(format!("{} more are behind", behind.len() - NAMED_MAX));
    }
    Err(ErrorKind::Unsupported.because(format!(
        "version {} cannot be activated yet: {}",
        status.target(),
        named.join("; ")
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn running(kind: &str, name: &str, supports: Option<u8>) -> ServerVersion {
        let software =
            supports.map(|version| Software { release: None, supports: FormatVersion(version) });
        server(kind, name, "host:1", software)
    }

    #[test]
    fn old_and_unheard_servers_are_behind_but_a_gateway_never_is() {
        let servers = vec![
            running(kind::MEMBER, "new", Some(2)),
            running(kind::MEMBER, "old", Some(1)),
            running(kind::NODE, "unheard", None),
            running(kind::GATEWAY, "gateway", Some(1)),
        ];
        let mut status = UpgradeStatus { active: 1, servers };
        assert_eq!(
            require_none_behind(&status).unwrap_err().to_string(),
            "version 2 cannot be activated yet: metadata-server old at host:1 supports version 1; \
             osd-node unheard at host:1 has not said what it runs"
        );
        status.active = 2;
        assert_eq!(require_none_behind(&status), Ok(()));
    }

    #[test]
    fn a_feature_of_a_later_version_names_the_command_that_brings_it() {
        assert_eq!(FormatVersion(2).require(FormatVersion(2), "this"), Ok(()));
        let refusal = FormatVersion(1).require(FormatVersion(2), "this").unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::Unsupported);
        assert!(refusal.to_string().contains("`berth upgrade finish`"), "{refusal}");
    }
}
