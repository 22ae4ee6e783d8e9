//! What each kind of request demands: who may send it, which locker it is in, and what it costs.

use berth_metadata_state::cluster::access::{ANY_GRANT, Caller, MAY_CREATE, MAY_SEND_BYTES};
use berth_protocol::metadata::admin::Backup;
use berth_protocol::metadata::change::UpdateLockerV2;
use berth_protocol::metadata::{Admin, Change, Listing, Message, Query};
use berth_types::attribute::Target;
use berth_types::key::Permission::{self, Append, MObject, ObjMgmt, Remove, SetAttr, Write};
use berth_types::locker::permissions_to_set;
use berth_types::snapshot::locker_of_view;

/// The size of a page of the longest names.
const LISTING_KIB: u64 = 1 << 10;
/// The size of a page of extents, or of a thing's attributes.
const RECORD_KIB: u64 = 48;
/// A change costs 1, and 1 more for each of these in the log, and for so many further records.
const BYTES_PER_COST: usize = 2 << 10;
const RECORDS_PER_COST: usize = 4;
const POLICY_VALUES_PER_COST: usize = 64;
/// A change that works through as many records as one step of the state may take.
const STEP_RECORDS: usize = 256;
/// A copy reads and writes both objects, and may share four pieces.
const COPY_RECORDS: usize = 12;
/// To share an extent is to write it on both sides, and its piece's count.
const SHARED_EXTENT_RECORDS: usize = 3;

/// Who may send a request, and whether only the leader takes it.
pub enum Sender {
    /// One of this cluster's servers, to any member.
    Server,
    ServerAtLeader,
    /// The holder of an access key, to any member.
    Key,
    KeyAtLeader,
    ServerOrKey,
}

pub fn sender(message: &Message) -> Sender {
    match message {
        Message::Raft(_) | Message::MasterKeys => Sender::Server,
        Message::Heartbeat(_) | Message::Allowance(..) | Message::Node(_) => Sender::ServerAtLeader,
        Message::Introduce => Sender::ServerOrKey,
        // A salvage is for a cluster that can elect no leader.
        Message::Admin(Admin::Backup(Backup { salvage: true, .. })) => Sender::Key,
        Message::Query(_)
        | Message::Change(..)
        | Message::OpenSession
        | Message::RenewSession(_)
        | Message::CloseSession(_)
        | Message::Admin(_)
        | Message::OnBehalf(_) => Sender::KeyAtLeader,
    }
}

/// The room that the reply to `query` may take.
pub fn reply_kib(query: &Query) -> u64 {
    if query.is_long() { LISTING_KIB } else { RECORD_KIB }
}

/// The locker whose contents `query` reads.
pub fn locker_of_query(query: &Query) -> Option<&str> {
    Some(locker_of_view(match query {
        Query::Stat(query) => &query.locker,
        Query::Locate(query) => &query.locker,
        Query::Describe(query) => &query.locker,
        Query::RowGroups(query) => &query.locker,
        Query::Parts(query) => &query.locker,
        Query::MapGet(query) => &query.locker,
        Query::WriteChain(query) => &query.locker,
        Query::Code(query) => &query.locker,
        Query::WhoPays(query) => &query.locker,
        Query::Lifecycle(query) => &query.locker,
        Query::Access(query) => &query.locker,
        Query::Collection(query) => &query.name.locker,
        Query::BrowseObjects(query) => &query.browse.locker,
        Query::BrowseUploads(query) => &query.browse.locker,
        Query::BrowseVersions(query) => &query.browse.locker,
        Query::Attributes(query) => locker_of_target(&query.target)?,
        Query::Attachments(query) => locker_of_target(&query.target)?,
        Query::List(query) => match &query.listing {
            Listing::Objects(listing) => &listing.locker,
            Listing::Collections(listing) => &listing.locker,
            Listing::Members(listing) => &listing.locker,
            Listing::Entries(listing) => &listing.locker,
            Listing::Versions(listing) => &listing.locker,
            Listing::Snapshots(listing) => &listing.locker,
            Listing::Differences(listing) => &listing.from,
            Listing::Lockers(_) | Listing::Keys(_) | Listing::Functions(_) => return None,
        },
        // The admin must be able to look at a locker while that is flooded.
        Query::Locker(_) => return None,
        Query::Ping(_)
        | Query::Status(_)
        | Query::Lease(_)
        | Query::Signers(_)
        | Query::Key(_)
        | Query::ImportedKey(_)
        | Query::Assume(_)
        | Query::Redeem(_)
        | Query::Audit(_)
        | Query::Scrub(_) => return None,
    }))
}

fn locker_of_target(target: &Target) -> Option<&str> {
    match target {
        Target::Locker(locker) | Target::Object(locker, _) => Some(locker),
        Target::Collection(name) => Some(&name.locker),
        Target::Root | Target::Disk(_) => None,
    }
}

/// What a change cannot succeed without. The state may ask for more.
#[derive(Clone, Copy)]
pub enum Right<'a> {
    /// The admin's key, in order to do this.
    Admin(&'static str),
    /// That key, or one that may create lockers of its own.
    AdminOrCreator(&'static str),
    /// One of these permissions in this locker.
    InLocker(&'a str, &'static [Permission]),
    /// It acts on what the caller's own session holds.
    Session,
}

impl<'a> Right<'a> {
    pub fn locker(self) -> Option<&'a str> {
        if let Self::InLocker(name, _) = self { Some(name) } else { None }
    }
}

pub fn right<'a>(change: &'a Change) -> Right<'a> {
    let on = |target: &'a Target, any_of, of_root| match locker_of_target(target) {
        Some(locker) => Right::InLocker(locker, any_of),
        None => Right::Admin(of_root),
    };
    match change {
        Change::CreateLocker(_) | Change::CreateLockerV2(_) => {
            Right::AdminOrCreator("create lockers")
        }
        Change::UpdateLocker(change) | Change::UpdateLockerV2(UpdateLockerV2(change)) => {
            match permissions_to_set(&change.options) {
                Some(_) => Right::InLocker(&change.name, &[ObjMgmt]),
                None => Right::AdminOrCreator("change lockers"),
            }
        }
        Change::DeleteLocker(_) => Right::AdminOrCreator("delete lockers"),
        Change::CloneLocker(_) => Right::Admin("clone lockers"),
        Change::CreateKey(_)
        | Change::CreateKeyV2(_)
        | Change::UpdateKey(_)
        | Change::RevokeKey(_)
        | Change::RotateCapabilityKey(_) => Right::Admin("manage keys"),
        Change::MeasureDisk(_)
        | Change::DrainDisk(_)
        | Change::ForgetDisk(_)
        | Change::StartScrub(_) => Right::Admin("manage disks"),
        Change::ForbidPublicAccess(_) => Right::Admin("forbid or allow public access"),
        Change::Trust(_) => Right::Admin("say whose functions are trusted"),
        Change::CloseLease(_) | Change::Abandon(_) => Right::Session,
        Change::OpenLease(change) => Right::InLocker(&change.locker, MAY_SEND_BYTES),
        Change::PrepareEncryption(change) => Right::InLocker(&change.locker, MAY_SEND_BYTES),
        // It needs every permission, which is checked before its document is read.
        Change::SetAccess(change) => Right::InLocker(&change.locker, ANY_GRANT),
        Change::SetObjectAcl(change) => Right::InLocker(&change.locker, &[SetAttr]),
        Change::Splice(change) => Right::InLocker(&change.subject.locker, MAY_SEND_BYTES),
        Change::GetOrCreate(change) => Right::InLocker(&change.locker, MAY_CREATE),
        Change::Stage(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::Put(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::BeginUpload(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::StagePart(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::PutPart(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::CopyPart(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::CompleteUpload(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::AbortUpload(change) => Right::InLocker(&change.subject.locker, MAY_CREATE),
        Change::Truncate(change) => Right::InLocker(&change.subject.locker, &[Write]),
        Change::SpliceRows(change) => Right::InLocker(&change.subject.locker, &[Write, Append]),
        Change::Delete(change) => Right::InLocker(&change.subject.locker, &[Remove]),
        Change::CopyObject(change) => Right::InLocker(&change.target.locker, MAY_CREATE),
        Change::MoveObject(change) => Right::InLocker(&change.target.locker, MAY_CREATE),
        Change::DeleteV2(change) => Right::InLocker(&change.subject.locker, &[Remove]),
        Change::DeleteVersion(change) => Right::InLocker(&change.subject.locker, &[Remove]),
        Change::TagVersion(change) => Right::InLocker(&change.locker, &[SetAttr]),
        Change::SetLock(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::PutLocked(change) => Right::InLocker(&change.put.subject.locker, &[ObjMgmt]),
        Change::BeginLockedUpload(change) => {
            Right::InLocker(&change.begin.subject.locker, &[ObjMgmt])
        }
        Change::SetLifecycle(change) => Right::InLocker(&change.locker, &[Remove]),
        Change::CreateSnapshot(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::DeleteSnapshot(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::RestoreSnapshot(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::Relabel(change) => {
            let any_of = if change.headers.is_some() { &[Write] } else { &[SetAttr] };
            Right::InLocker(&change.subject.locker, any_of)
        }
        Change::EditAttributes(change) => {
            on(&change.target, &[SetAttr], "change the attributes of the root or of a disk")
        }
        Change::Attach(change) => on(&change.target, &[SetAttr], "use the root's functions"),
        Change::Detach(change) => on(&change.target, &[SetAttr], "use the root's functions"),
        Change::GetOrCreateCollection(change) => Right::InLocker(&change.name.locker, &[ObjMgmt]),
        Change::DestroyCollection(change) => Right::InLocker(&change.name.locker, &[ObjMgmt]),
        Change::ListInsert(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::ListRemove(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::MapSet(change) => Right::InLocker(&change.locker, &[ObjMgmt]),
        Change::EachMember(change) => Right::InLocker(&change.locker, &[MObject]),
    }
}

/// The locker that `change` reads from, if it is a copy or a move.
pub fn source_of(change: &Change) -> Option<&str> {
    let source = match change {
        Change::CopyObject(change) => &change.source,
        Change::MoveObject(change) => &change.source,
        Change::CopyPart(change) => &change.source,
        _ => return None,
    };
    Some(berth_types::snapshot::locker_of_view(&source.locker))
}

/// What `change`, which is `bytes` long, costs every member. A small put costs 1. `policy_values` is
/// how many values the policies that apply compare it with.
pub fn cost(change: &Change, bytes: usize, caller: &Caller, policy_values: usize) -> u64 {
    let records = match change {
        // Each of these reads an object's record and writes it again, and adds or removes another.
        Change::ListInsert(change) => 2 * change.objects.len(),
        Change::ListRemove(change) => 2 * change.objects.len(),
        Change::CompleteUpload(change) => 2 * change.parts.len(),
        Change::CopyPart(change) => SHARED_EXTENT_RECORDS * change.step_extents(),
        Change::EachMember(_) => STEP_RECORDS,
        // A key's own lockers are all read, to add up their quotas.
        Change::CreateLocker(_)
        | Change::CreateLockerV2(_)
        | Change::UpdateLocker(_)
        | Change::UpdateLockerV2(_) => {
            caller.as_creator().map_or(0, |key| 2 * key.own_lockers().len())
        }
        Change::SetLifecycle(change) => change.rules.len(),
        // These are short in the log, and write records that may be as long as any.
        Change::CopyObject(_) | Change::MoveObject(_) => COPY_RECORDS,
        _ => 0,
    };
    // A copy takes several actions, and each is decided on its own.
    let policy_values = policy_values * if source_of(change).is_some() { 3 } else { 1 };
    (1 + bytes / BYTES_PER_COST
        + records / RECORDS_PER_COST
        + policy_values / POLICY_VALUES_PER_COST) as u64
}
