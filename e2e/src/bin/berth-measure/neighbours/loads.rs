//! The loads: their names, and the locker and key that each is given.

use berth_client::{LockerOptions, Permission, Permissions};
use clap::ValueEnum;

/// The quota of the tenants that leave puts open, and that read replaced versions.
pub const LARGE_QUOTA_BYTES: u64 = 32 << 20;

/// The loads run in this order. The two that leave pieces to be freed come after the others that
/// fill, whose growth the freeing would hide. Those after which a node is restarted come last.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Load {
    None,
    EmptyObjects,
    BegunUploads,
    TinyObjects,
    OpenPuts,
    SlowReads,
    Listings,
    SetAttr,
    UnreadListings,
    PausedAppends,
    Heads,
    EmptyPuts,
    AnonymousReads,
    AnonymousRefusals,
    RefusedCommands,
    Backlog,
    Patterns,
    FunctionCalls,
    LoopingFunctions,
    SilentGateway,
    SilentNodes,
    SilentMembers,
    Crowd,
}

impl Load {
    pub fn all() -> impl Iterator<Item = Self> {
        Self::value_variants().iter().copied()
    }

    /// Its name on the command line.
    pub fn name(self) -> String {
        self.to_possible_value().expect("no load is hidden").get_name().into()
    }

    /// Whether it tries to fill the disks or the metadata volumes.
    pub fn fills(self) -> bool {
        self.quota_bytes().is_some()
    }

    /// Whether it needs nothing but S3.
    pub fn is_s3(self) -> bool {
        matches!(
            self,
            Self::EmptyObjects
                | Self::BegunUploads
                | Self::TinyObjects
                | Self::Listings
                | Self::UnreadListings
                | Self::PausedAppends
                | Self::Heads
                | Self::EmptyPuts
                | Self::SilentGateway
        )
    }

    /// Whether it could take the members' connections, which a restarted osd-node needs.
    pub fn crowds_members(self) -> bool {
        matches!(self, Self::SilentMembers | Self::Crowd)
    }

    /// The name of its locker, of its key and of its tenant.
    pub fn tenant_name(self) -> String {
        format!("flood-{}", self.name())
    }

    pub fn locker_options(self) -> LockerOptions {
        LockerOptions::new().quota_bytes(self.quota_bytes())
    }

    pub fn permissions(self) -> Permissions {
        match self {
            Self::RefusedCommands | Self::Patterns => [Permission::Read].into(),
            _ => Permissions::all(),
        }
    }

    fn quota_bytes(self) -> Option<u64> {
        match self {
            Self::EmptyObjects | Self::BegunUploads => Some(1),
            Self::TinyObjects => Some(64 << 10),
            Self::OpenPuts | Self::SlowReads => Some(LARGE_QUOTA_BYTES),
            _ => None,
        }
    }
}
