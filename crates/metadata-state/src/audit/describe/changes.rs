//! The event of each change.

use berth_protocol::metadata::Change;
use berth_protocol::metadata::change::{
    self, AccessEdit, CreateLockerV2, KeyEdit, KeyExpiry, LockEdit, UpdateLockerV2,
};
use berth_types::access::PublicAccessBlock;
use berth_types::collection::MemberAction;
use berth_types::lock::Retention;
use berth_types::locker::{LockerOptions, describe_options};

use super::{Described, Response, of_cluster, of_locker, of_object, of_target};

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
