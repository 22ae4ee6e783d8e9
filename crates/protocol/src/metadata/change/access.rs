//! Changes to who may reach a locker beside its keys. All are of format version 2.

use berth_types::access::{Acl, PublicAccessBlock};
use berth_types::history::VersionId;
use minicbor::{Decode, Encode};

/// Replaces one of the settings that open a locker to others, or removes it.
#[derive(Clone, Debug, Encode, Decode)]
pub struct SetAccess {
    #[n(0)]
    pub locker: String,
    #[n(1)]
    pub edit: AccessEdit,
}

#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub enum AccessEdit {
    /// A policy's document.
    #[n(0)] Policy(#[n(0)] Option<String>),
    #[n(1)] Acl(#[n(0)] Option<Acl>),
    #[n(2)] Block(#[n(0)] Option<PublicAccessBlock>),
}

/// Replaces the ACL of one version, or else of the current one.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct SetObjectAcl {
    #[n(0)] pub locker: String,
    #[n(1)] pub name: String,
    #[n(2)] pub version: Option<VersionId>,
    #[n(3)] pub acl: Option<Acl>,
}

/// Forbids all public access to the cluster's lockers, or leaves that to each again.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ForbidPublicAccess {
    #[n(0)]
    pub forbid: bool,
}
