//! The admin's work on the metadata servers themselves. It needs no session, and can be repeated.

// A request's own sentence describes its fields.
#![allow(missing_docs)]

use berth_types::audit::AuditEvent;
use berth_types::checkup::{self, Vitals};
use berth_types::encryption;
use berth_types::version::{self, Software};
use minicbor::{Decode, Encode};

use super::Message;
use crate::backup::Frame;

requests! {
    /// The admin's request, as it crosses the wire.
    pub enum Admin in Message::Admin {
        0 => AddMember -> (),
        1 => RemoveMember -> (),
        2 => Backup -> Option<Frame>,
        3 => BeginRestore -> bool,
        4 => Restore -> (),
        5 => UpgradeStatus -> version::UpgradeStatus,
        6 => FinishUpgrade -> version::UpgradeStatus,
        7 => AnnounceGateway -> (),
        8 => Checkup -> checkup::Checkup,
        9 => EncryptionStatus -> encryption::EncryptionStatus,
        10 => RotateMasterKey -> encryption::EncryptionStatus,
        11 => ReportRefusals -> (),
    }
}

/// Adds the metadata server at this address to the cluster.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AddMember {
    #[n(0)]
    pub address: String,
}

/// Removes a metadata server from the cluster.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RemoveMember {
    #[n(0)]
    pub address_or_id: String,
}

/// Asks for one frame of the backup that the caller calls `id`. The response is empty until the
/// frame is ready. With `salvage` any member answers, from all that its own log holds.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Backup {
    #[n(0)]
    pub id: u64,
    #[n(1)]
    pub frame: u64,
    #[n(2)]
    pub salvage: bool,
}

/// Takes one step in clearing the way for the restore that the caller calls `id`. The response is
/// true once the way is clear.
#[derive(Clone, Debug, Encode, Decode)]
pub struct BeginRestore {
    #[n(0)]
    pub id: u64,
}

/// Restores one frame of a backup.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Restore {
    #[n(0)]
    pub id: u64,
    #[n(1)]
    pub frame: Frame,
}

/// Asks what each server runs. Format version 1 lacks this request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct UpgradeStatus;

/// Activates the newest format version, if every server supports it. Format version 1 lacks this
/// request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct FinishUpgrade;

/// Tells what a gateway runs, every few seconds. Format version 1 lacks this request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct AnnounceGateway {
    #[n(0)]
    pub name: String,
    #[n(1)]
    pub address: String,
    #[n(2)]
    pub software: Software,
    #[n(3)]
    pub vitals: Option<Vitals>,
}

/// Asks for the servers' clocks and certificates. Format version 1 lacks this request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct Checkup;

/// Asks which master keys are in use. Format version 1 lacks this request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct EncryptionStatus;

/// Wraps every locker's key under the last master key in the leader's file, if all members have
/// that. Format version 1 lacks this request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct RotateMasterKey;

/// Gives the audit log the requests that a gateway has refused. Format version 1 lacks this request.
#[derive(Clone, Debug, Encode, Decode)]
pub struct ReportRefusals {
    #[n(0)]
    pub events: Vec<AuditEvent>,
    /// How many more there were, which it had no room for.
    #[n(1)]
    pub dropped: u64,
}
