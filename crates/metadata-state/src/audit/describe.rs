//! What each request is called in the audit log, and what it is about. Nothing here may take a
//! secret, or a function's arguments, from a request.

use berth_protocol::metadata::change::{
    self, AccessEdit, CreateLockerV2, Deletion, KeyEdit, KeyExpiry, LockEdit, PartCopy,
    UpdateLockerV2,
};
use berth_protocol::metadata::query::AccessPart;
use berth_protocol::metadata::{Admin, Change, Listing, Query};
use berth_protocol::read::Reading;
use berth_protocol::write::Subject;
use berth_types::Error;
use berth_types::access::PublicAccessBlock;
use berth_types::attribute::Target;
use berth_types::audit::{AuditEvent, OK};
use berth_types::codec::decode;
use berth_types::collection::MemberAction;
use berth_types::history::VersionId;
use berth_types::limits::NAME_MAX_BYTES;
use berth_types::lock::Retention;
use berth_types::locker::{LockerOptions, describe_options};
use berth_types::object::ObjectInfo;
use berth_types::s3::{Browse, Labels};
use berth_types::snapshot::locker_of_view;

use crate::record::LeaderInput;

/// A refused request may have longer texts than any that is valid.
const LOCKER_MAX_BYTES: usize = 64;
const DETAIL_MAX_BYTES: usize = 2 << 10;

#[derive(Default)]
pub struct Described {
    action: &'static str,
    locker: Option<String>,
    /// A batch has several, and an event for each.
    names: Vec<String>,
    version: Option<String>,
    detail: Option<String>,
    response: Response,
    /// The source's own event, if it is a move or copies between lockers.
    source: Option<Box<Described>>,
}

/// What a response adds to an event, and whether it is one at all.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Response {
    #[default]
    Plain,
    /// It only prepares something, so it is an event only if it is refused.
    Preparation,
    Object,
    /// The object, or nothing if the request has to be sent again.
    MaybeObject,
    OffsetAndObject,
    ObjectAndIsNew,
    Deletion,
    PartCopy,
}

fn cut(text: &str, max_bytes: usize) -> String {
    text[..text.floor_char_boundary(max_bytes)].into()
}

fn of_cluster(action: &'static str) -> Described {
    Described { action, ..Described::default() }
}

/// `view` may name a snapshot or a version, which is then the event's version.
fn of_locker(action: &'static str, view: &str) -> Described {
    let locker = locker_of_view(view);
    let moment = view[locker.len()..].trim_start_matches("@=");
    let version = (!moment.is_empty()).then(|| cut(moment, LOCKER_MAX_BYTES));
    Described { locker: Some(cut(locker, LOCKER_MAX_BYTES)), version, ..of_cluster(action) }
}

fn of_object(action: &'static str, subject: &Subject) -> Described {
    of_locker(action, &subject.locker).named(&subject.name)
}

fn of_target(action: &'static str, target: &Target) -> Described {
    match target {
        Target::Root => of_cluster(action),
        Target::Disk(id) => of_cluster(action).named(id),
        Target::Locker(locker) => of_locker(action, locker),
        Target::Object(locker, name) => of_locker(action, locker).named(name),
        Target::Collection(name) => {
            of_locker(action, &name.locker).with(format!("list {}", name.name))
        }
    }
}

impl Described {
    fn named(mut self, name: &str) -> Self {
        self.names.push(cut(name, NAME_MAX_BYTES));
        self
    }

    fn at(self, version: Option<VersionId>) -> Self {
        Self { version: version.map(|id| id.to_string()), ..self }
    }

    fn with(mut self, detail: impl AsRef<str>) -> Self {
        let all = self.detail.iter().map(String::as_str).chain([detail.as_ref()]);
        let all = all.filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ");
        self.detail = (!all.is_empty()).then(|| cut(&all, DETAIL_MAX_BYTES));
        self
    }

    fn with_labels(self, labels: Option<&Labels>) -> Self {
        labels
            .and_then(|labels| labels.acl)
            .into_iter()
            .fold(self, |this, acl| this.with(acl.as_str()))
    }

    /// A copy out of a locker is an event there too, or it would be a way to read unseen.
    fn from(mut self, source: &Subject) -> Self {
        if self.locker.as_deref() != Some(locker_of_view(&source.locker)) {
            self.source = Some(of_object("CopyFromObject", source).with(self.as_target()).into());
        }
        self.with(format!("from {}/{}", source.locker, source.name))
    }

    fn as_target(&self) -> String {
        format!("to {}/{}", self.locker.as_deref().unwrap_or_default(), self.names.concat())
    }

    /// Adds what the leader has put beside the change.
    pub(super) fn with_input(self, change: &Change, input: Option<&LeaderInput>) -> Self {
        match (change, input) {
            (_, Some(LeaderInput::Attached(all))) => {
                all.iter().fold(self, |this, attached| this.with(&attached.call.function))
            }
            (Change::PrepareEncryption(_), Some(LeaderInput::Locker { data_key: Some(_), .. })) => {
                Self { action: "CreateDataKey", ..self.answered_by(Response::Plain) }
            }
            _ => self,
        }
    }

    fn answered_by(self, response: Response) -> Self {
        Self { response, ..self }
    }

    /// Whether it only prepares another request, or only asks what that one needs.
    pub fn is_preparation(&self) -> bool {
        self.response == Response::Preparation
    }

    /// Takes the version from a change's response. Says whether the change has done anything.
    pub(super) fn learn_from(&mut self, response: &[u8]) -> bool {
        let object: Option<ObjectInfo> = match self.response {
            Response::Plain => return true,
            Response::Preparation => None,
            Response::Object | Response::MaybeObject => decode(response).ok().flatten(),
            Response::OffsetAndObject => decode(response).ok().map(|(_, info): (u64, _)| info),
            Response::ObjectAndIsNew => {
                decode(response).ok().and_then(|(info, is_new): (_, bool)| is_new.then_some(info))
            }
            Response::PartCopy => return matches!(decode(response), Ok(PartCopy::Done(_))),
            Response::Deletion => {
                let deletion = decode(response).unwrap_or(Deletion::Final);
                if let Deletion::Marked(marker) = deletion {
                    self.version = Some(marker.to_string());
                }
                return deletion != Deletion::Unmarked;
            }
        };
        let Some(object) = object else { return false };
        self.version = Some(version_of(&object));
        true
    }

    /// Its one event. A batch has that of its first name.
    pub fn into_event(self, mut event: AuditEvent, result: &str) -> AuditEvent {
        event.action = self.action.into();
        event.locker = self.locker;
        event.name = self.names.into_iter().next();
        event.version = self.version;
        event.detail = self.detail;
        event.result = result.into();
        event
    }

    pub fn into_refusal(self, start: AuditEvent, error: &Error) -> AuditEvent {
        self.into_event(start, error.kind().as_str())
    }

    /// An event for each of its names.
    pub(super) fn into_events(mut self, start: AuditEvent) -> Vec<AuditEvent> {
        let others = self.names.split_off(self.names.len().min(1));
        let of_source = self.source.take().map(|source| source.into_event(start.clone(), OK));
        let mut events = vec![self.into_event(start, OK)];
        events.extend(of_source);
        for name in others {
            let mut event = events[0].clone();
            event.name = Some(name);
            events.push(event);
        }
        events
    }
}

/// An object's id among the versions of its name, or else its version number.
pub fn version_of(object: &ObjectInfo) -> String {
    object.version_id.map_or_else(|| object.version.to_string(), |id| id.to_string())
}

pub fn change(change: &Change) -> Described {
    use Response::{MaybeObject, Object, ObjectAndIsNew, OffsetAndObject, Preparation};

    let of_list =
        |action, locker, list: &str| of_locker(action, locker).with(format!("list {list}"));
    let of_members = |action, locker, list, names: &[String]| {
        names.iter().fold(of_list(action, locker, list), |described, name| described.named(name))
    };
    let of_settings = |action, name, options: &LockerOptions| {
        of_locker(action, name).with(describe_options(options))
    };
    let described = match change {
        Change::OpenLease(it) => of_locker("PutObject", &it.locker).answered_by(Preparation),
        Change::PrepareEncryption(it) => {
            of_locker("PutObject", &it.locker).answered_by(Preparation)
        }
        Change::Stage(it) => of_object("PutObject", &it.subject).answered_by(Preparation),
        Change::StagePart(it) => of_object("UploadPart", &it.subject).answered_by(Preparation),
        Change::CloseLease(_) | Change::Abandon(_) => {
            of_cluster("AbandonWrite").answered_by(Preparation)
        }

        Change::Put(put) | Change::PutLocked(change::PutLocked { put, .. }) => {
            of_object("PutObject", &put.subject).answered_by(Object)
        }
        Change::GetOrCreate(it) => {
            of_locker("PutObject", &it.locker).named(&it.name).answered_by(ObjectAndIsNew)
        }
        Change::Splice(it) => match it.offset {
            Some(offset) => of_object("WriteObject", &it.subject).with(format!("at {offset}")),
            None => of_object("AppendObject", &it.subject),
        }
        .answered_by(OffsetAndObject),
        Change::SpliceRows(it) => {
            let action = if it.splice.updates { "UpdateRecords" } else { "AppendRecords" };
            of_object(action, &it.subject).answered_by(Object)
        }
        Change::Truncate(it) => of_object("TruncateObject", &it.subject)
            .with(format!("to {}", it.size))
            .answered_by(Object),
        Change::CopyObject(it) => {
            of_object("CopyObject", &it.target).from(&it.source).answered_by(MaybeObject)
        }
        // Whoever looks for a lost object looks under its old name, and so for a replaced one.
        Change::MoveObject(it) => {
            let target = of_object("MoveObject", &it.target).from(&it.source);
            let source = of_object("MoveObject", &it.source).with(target.as_target());
            Described { source: Some(source.into()), ..target.answered_by(MaybeObject) }
        }
        Change::Delete(it) => of_object("DeleteObject", &it.subject),
        Change::DeleteV2(it) => {
            of_object("DeleteObject", &it.subject).answered_by(Response::Deletion)
        }
        Change::DeleteVersion(it) => of_object("DeleteObjectVersion", &it.subject)
            .at(Some(it.version))
            .with(if it.bypass_governance { "bypassing governance" } else { "" }),

        Change::Relabel(it) => {
            let action = if it.headers.is_some() { "PutObjectHeaders" } else { "PutObjectTagging" };
            of_object(action, &it.subject).answered_by(Object)
        }
        Change::TagVersion(it) => {
            of_locker("PutObjectTagging", &it.locker).named(&it.name).at(Some(it.version))
        }
        Change::SetObjectAcl(it) => of_locker("PutObjectAcl", &it.locker)
            .named(&it.name)
            .at(it.version)
            .with(it.acl.map_or("private", |acl| acl.as_str()))
            .answered_by(Object),
        Change::SetLock(it) => match it.edit {
            LockEdit::Retention { .. } => of_locker("PutObjectRetention", &it.locker),
            LockEdit::LegalHold(_) => of_locker("PutObjectLegalHold", &it.locker),
        }
        .named(&it.name)
        .at(it.version)
        .with(of_lock(it.edit))
        .answered_by(Object),
        Change::EditAttributes(it) => of_target("EditAttributes", &it.target),
        Change::Attach(it) => {
            it.calls.iter().fold(of_target("AttachFunction", &it.target), |described, (call, _)| {
                described.with(&call.function)
            })
        }
        Change::Detach(it) => of_target("DetachFunction", &it.target).with(&it.function),

        Change::BeginUpload(begin)
        | Change::BeginLockedUpload(change::BeginLockedUpload { begin, .. }) => {
            of_object("CreateMultipartUpload", &begin.subject)
        }
        Change::PutPart(it) => {
            of_object("UploadPart", &it.subject).with(format!("part {}", it.number))
        }
        Change::CopyPart(it) => of_object("UploadPart", &it.subject)
            .with(format!("part {}", it.number))
            .from(&it.source)
            .answered_by(Response::PartCopy),
        Change::CompleteUpload(it) => {
            of_object("CompleteMultipartUpload", &it.subject).answered_by(MaybeObject)
        }
        Change::AbortUpload(it) => of_object("AbortMultipartUpload", &it.subject),

        Change::GetOrCreateCollection(it) => {
            of_locker("CreateCollection", &it.name.locker).named(&it.name.name)
        }
        Change::DestroyCollection(it) => {
            of_locker("DestroyCollection", &it.name.locker).named(&it.name.name)
        }
        Change::ListInsert(it) => of_members("AddToList", &it.locker, &it.list, &it.objects),
        Change::ListRemove(it) => of_members("RemoveFromList", &it.locker, &it.list, &it.objects),
        Change::EachMember(it) => {
            let action = match it.action {
                MemberAction::Remove => "RemoveFromList",
                MemberAction::Delete => "DeleteMembers",
                MemberAction::Edit(_) => "EditMembers",
            };
            of_list(action, &it.locker, &it.list)
        }
        Change::MapSet(it) => {
            of_locker("SetMapEntry", &it.locker).named(&it.key).with(format!("map {}", it.map))
        }

        Change::CreateSnapshot(it) => of_locker("CreateSnapshot", &it.locker).named(&it.name),
        Change::DeleteSnapshot(it) => of_locker("DeleteSnapshot", &it.locker).named(&it.name),
        Change::RestoreSnapshot(it) => of_locker("RestoreSnapshot", &it.locker).named(&it.name),
        Change::CloneLocker(it) => {
            let source = of_locker("CloneLocker", &it.source).with(format!("to {}", it.name));
            let clone = of_locker("CloneLocker", &it.name).with(format!("from {}", it.source));
            Described { source: Some(source.into()), ..clone.with(describe_options(&it.options)) }
        }
        Change::SetLifecycle(it) => of_locker("PutLifecycleConfiguration", &it.locker)
            .with(format!("rules={}", it.rules.len())),
        Change::SetAccess(it) => match &it.edit {
            AccessEdit::Policy(Some(document)) => {
                let words: Vec<_> = document.split_whitespace().collect();
                of_locker("PutBucketPolicy", &it.locker).with(words.join(" "))
            }
            AccessEdit::Policy(None) => of_locker("DeleteBucketPolicy", &it.locker),
            AccessEdit::Acl(acl) => of_locker("PutBucketAcl", &it.locker)
                .with(acl.map_or("private", |acl| acl.as_str())),
            AccessEdit::Block(Some(block)) => {
                of_locker("PutPublicAccessBlock", &it.locker).with(of_block(block))
            }
            AccessEdit::Block(None) => of_locker("DeletePublicAccessBlock", &it.locker),
        },
        Change::CreateLocker(it) | Change::CreateLockerV2(CreateLockerV2(it)) => {
            of_settings("CreateLocker", &it.name, &it.options)
        }
        Change::UpdateLocker(it) | Change::UpdateLockerV2(UpdateLockerV2(it)) => {
            of_settings("UpdateLocker", &it.name, &it.options)
        }
        Change::DeleteLocker(it) => {
            of_locker("DeleteLocker", &it.name).with(if it.force { "forced" } else { "" })
        }

        Change::CreateKey(it) => of_key("CreateKey", &it.name, &it.clone().into_v2().edit),
        Change::CreateKeyV2(it) => of_key(
            if it.imported.is_some() { "ImportKey" } else { "CreateKey" },
            &it.name,
            &it.edit,
        ),
        Change::UpdateKey(it) => of_key("UpdateKey", &it.name_or_id, &it.edit),
        Change::RevokeKey(it) => of_cluster("RevokeKey").named(&it.name_or_id),
        Change::RotateCapabilityKey(_) => of_cluster("RotateCapabilityKey"),
        Change::ForbidPublicAccess(it) => {
            of_cluster(if it.forbid { "ForbidPublicAccess" } else { "AllowPublicAccess" })
        }
        Change::MeasureDisk(it) => of_cluster("MeasureDisk").named(&it.disk),
        Change::DrainDisk(it) => {
            of_cluster(if it.drain { "DrainDisk" } else { "UndrainDisk" }).named(&it.disk)
        }
        Change::ForgetDisk(it) => of_cluster("ForgetDisk").named(&it.disk),
        Change::StartScrub(it) => {
            of_cluster("StartScrub").with(if it.free_orphans { "freeing orphans" } else { "" })
        }
        Change::Trust(it) => {
            of_cluster(if it.key.is_some() { "TrustSigner" } else { "DistrustSigner" })
                .named(&it.name)
        }
    };
    described.with_labels(change.labels())
}

fn of_lock(edit: LockEdit) -> String {
    match edit {
        LockEdit::LegalHold(is_on) => if is_on { "on" } else { "off" }.into(),
        LockEdit::Retention { retention, bypass_governance } => {
            let until = |it: Retention| {
                format!("{} until {}", it.mode, berth_units::show_time(it.until_unix_ms))
            };
            let bypass = if bypass_governance { ", bypassing governance" } else { "" };
            retention.map_or("none".into(), until) + bypass
        }
    }
}

/// The settings that are on.
fn of_block(block: &PublicAccessBlock) -> String {
    let settings = [
        ("BlockPublicAcls", block.block_public_acls),
        ("IgnorePublicAcls", block.ignore_public_acls),
        ("BlockPublicPolicy", block.block_public_policy),
        ("RestrictPublicBuckets", block.restrict_public_buckets),
    ];
    Vec::from_iter(settings.into_iter().filter_map(|(name, is_on)| is_on.then_some(name))).join(" ")
}

fn of_key(action: &'static str, name: &str, edit: &KeyEdit) -> Described {
    let grants = edit.grants.iter().flatten();
    let mut settings: Vec<_> = grants
        .map(|grant| {
            format!("grant={}:{}", grant.locker.as_deref().unwrap_or("*"), grant.permissions)
        })
        .collect();
    settings
        .extend(edit.identities.iter().flatten().map(|identity| format!("identity={identity}")));
    settings
        .extend(edit.allowance.map(|allowance| format!("create-lockers={}", allowance.lockers)));
    settings.extend(edit.expiry.map(|expiry| match expiry {
        KeyExpiry::Never => "expires=never".into(),
        KeyExpiry::AtUnixMs(unix_ms) => format!("expires={}", berth_units::show_time(unix_ms)),
    }));
    of_cluster(action).named(name).with(settings.join(" "))
}

pub fn query(query: &Query) -> Described {
    let browse = |action, browse: &Browse| of_locker(action, &browse.locker).named(&browse.prefix);
    // Each page of a long read has its event, as a client need not have asked for the first.
    let if_resumed = |has_resumed: bool| if has_resumed { "resumed" } else { "" };
    let helper = |described: Described| described.answered_by(Response::Preparation);
    match query {
        Query::Locate(it) => {
            let calls = if let Reading::Filtered(calls) = &it.reading { &calls[..] } else { &[] };
            let read = of_locker("GetObject", &it.locker)
                .named(&it.name)
                .with(if_resumed(it.resume.is_some()));
            calls
                .iter()
                .take(berth_types::limits::CHAIN_MAX)
                .fold(read, |read, call| read.with(format!("through {}", call.function)))
        }
        Query::RowGroups(it) => {
            of_locker("ScanTable", &it.locker).named(&it.name).with(if_resumed(it.resume.is_some()))
        }
        Query::Stat(it) => of_locker("HeadObject", &it.locker).named(&it.name),
        Query::Describe(it) => of_locker("HeadObject", &it.locker).named(&it.name),
        Query::Attributes(it) => of_target("GetAttributes", &it.target),
        Query::Attachments(it) => of_target("GetAttachments", &it.target),
        Query::BrowseObjects(it) => browse("ListObjects", &it.browse),
        Query::BrowseVersions(it) => browse("ListObjectVersions", &it.browse),
        Query::BrowseUploads(it) => browse("ListMultipartUploads", &it.browse),
        Query::Collection(it) => of_locker("ReadCollection", &it.name.locker).named(&it.name.name),
        Query::MapGet(it) => of_locker("ReadCollection", &it.locker).named(&it.map),
        Query::List(it) => match &it.listing {
            Listing::Objects(it) => of_locker("ListObjects", &it.locker).named(&it.prefix),
            Listing::Versions(it) => of_locker("ListObjectVersions", &it.locker).named(&it.prefix),
            Listing::Collections(it) => of_locker("ListCollections", &it.locker),
            Listing::Members(it) => of_locker("ReadCollection", &it.locker).named(&it.list),
            Listing::Entries(it) => of_locker("ReadCollection", &it.locker).named(&it.map),
            Listing::Snapshots(it) => of_locker("ListSnapshots", &it.locker),
            Listing::Differences(it) => of_locker("DiffSnapshots", &it.from),
            Listing::Lockers(_) => of_cluster("ListLockers"),
            Listing::Keys(_) => of_cluster("ListKeys"),
            Listing::Functions(_) => of_cluster("ListFunctions"),
        },
        Query::Lifecycle(it) => of_locker("GetLifecycleConfiguration", &it.locker),
        Query::Access(it) if it.part == AccessPart::Policy => {
            of_locker("GetBucketPolicy", &it.locker)
        }
        Query::Access(it) => helper(of_locker("GetLocker", &it.locker)),
        Query::Locker(it) => helper(of_locker("GetLocker", &it.name)),
        Query::WhoPays(it) => helper(of_locker("GetLocker", &it.locker)),
        Query::Parts(it) => helper(of_locker("ListParts", &it.locker).named(&it.name)),
        Query::WriteChain(it) => helper(of_locker("PutObject", &it.locker).named(&it.name)),
        Query::Lease(_) => helper(of_cluster("PutObject")),
        Query::Code(it) => of_locker("GetFunction", &it.locker).named(&it.name),

        Query::Key(it) => of_cluster("GetKey").named(&it.name_or_id),
        Query::ImportedKey(it) => of_cluster("GetKey").named(&it.name_or_id),
        Query::Assume(it) => {
            let action =
                if it.identity.is_some() { "AssumeRoleWithWebIdentity" } else { "AssumeRole" };
            let described = of_cluster(action).with(format!("session={}", it.session));
            let described =
                it.parent.iter().fold(described, |described, name| described.named(name));
            it.identity.iter().fold(described, |described, identity| {
                described.with(format!("identity={identity}"))
            })
        }
        Query::Redeem(_) => helper(of_cluster("GetKey")),
        Query::Audit(_) => of_cluster("ReadAudit"),
        Query::Ping(_) => of_cluster("Connect"),
        Query::Status(_) | Query::Scrub(_) | Query::Signers(_) => of_cluster("GetStatus"),
    }
}

pub fn admin(request: &Admin) -> Described {
    let looks = |action| of_cluster(action).answered_by(Response::Preparation);
    match request {
        Admin::AddMember(it) => of_cluster("AddMember").named(&it.address),
        Admin::RemoveMember(it) => of_cluster("RemoveMember").named(&it.address_or_id),
        Admin::Backup(it) if it.frame == 0 => of_cluster("Backup"),
        Admin::Backup(_) => looks("Backup"),
        Admin::Restore(it) if it.frame.last_of.is_some() => of_cluster("Restore"),
        Admin::Restore(_) | Admin::BeginRestore(_) => looks("Restore"),
        Admin::FinishUpgrade(_) => of_cluster("FinishUpgrade"),
        Admin::RotateMasterKey(_) => of_cluster("RotateMasterKey"),
        Admin::UpgradeStatus(_) | Admin::Checkup(_) | Admin::EncryptionStatus(_) => {
            looks("GetStatus")
        }
        Admin::AnnounceGateway(_) | Admin::ReportRefusals(_) => looks("ReportAsGateway"),
    }
}

pub fn session() -> Described {
    of_cluster("OpenSession").answered_by(Response::Preparation)
}
