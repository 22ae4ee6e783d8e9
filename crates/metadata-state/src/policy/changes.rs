//! The actions that each change takes.

use std::borrow::Cow;

use berth_policy::Action::{self, *};
use berth_protocol::metadata::Change;
use berth_protocol::metadata::change::{
    self, AccessEdit, CreateLockerV2, LockEdit, UpdateLockerV2,
};
use berth_protocol::write::Subject;
use berth_types::attribute::{AttributeEdit, AttributeKey, Target};
use berth_types::collection::MemberAction;
use berth_types::lock::LockInfo;
use berth_types::locker::{LockerOptions, NamedSettings};
use berth_types::s3::{CORS_ATTRIBUTE, Labels, Pairs};

use super::ask::{Ask, Kind, NO_LOCKER, NewObject};
use crate::cluster::access::{ANY_GRANT, Caller};
use crate::locker::LockerState;
use crate::locker::view::View;

pub fn asks<'a>(state: &LockerState, change: &'a Change) -> Vec<Ask<'a>> {
    let manage = |locker| Ask::on_bucket(Manage, locker);
    let go_on = |subject: &'a Subject| Ask::to_go_on_writing(&subject.locker, &subject.name);
    match change {
        Change::OpenLease(change) => vec![Ask::to_send_bytes(&change.locker)],
        Change::PrepareEncryption(change) => vec![Ask::to_send_bytes(&change.locker)],
        Change::Stage(change) => vec![go_on(&change.subject)],
        Change::StagePart(change) => vec![go_on(&change.subject)],
        Change::PutPart(change) => vec![go_on(&change.subject)],
        Change::CompleteUpload(change) => vec![go_on(&change.subject)],
        Change::CopyPart(change) => vec![on(GetObject, &change.source), go_on(&change.subject)],
        Change::AbortUpload(change) => vec![on(AbortMultipartUpload, &change.subject)],

        Change::Put(put) => of_put(put, None),
        Change::PutLocked(change) => of_put(&change.put, Some(change.lock)),
        Change::BeginUpload(begin) => {
            of_write(&begin.subject, Cow::Borrowed(&begin.labels), false, None)
        }
        Change::BeginLockedUpload(change) => of_write(
            &change.begin.subject,
            Cow::Borrowed(&change.begin.labels),
            false,
            Some(change.lock),
        ),
        Change::CopyObject(copy) => {
            of_copy(state, &copy.source, &copy.target, copy.labels.as_ref(), copy.lock)
        }
        Change::MoveObject(change) => {
            let mut asks = of_copy(state, &change.source, &change.target, None, None);
            asks.push(on(DeleteObject, &change.source));
            asks
        }
        Change::GetOrCreate(change) => {
            vec![Ask::on_object(PutObject, &change.locker, &change.name)]
        }
        Change::Splice(change) => vec![on(PutObject, &change.subject)],
        Change::SpliceRows(change) => vec![on(PutObject, &change.subject)],
        Change::Truncate(change) => vec![on(PutObject, &change.subject)],

        Change::Delete(change) => vec![on(DeleteObject, &change.subject)],
        Change::DeleteV2(change) => vec![on(DeleteObject, &change.subject)],
        Change::DeleteVersion(change) => {
            let bypass = change.bypass_governance.then_some(BypassGovernanceRetention);
            let actions = [DeleteObject].into_iter().chain(bypass);
            actions.map(|action| on(action, &change.subject).at(Some(change.version))).collect()
        }

        // This changes nothing, and shows the object.
        Change::Relabel(change::Relabel { subject, headers: None, tags: None }) => {
            vec![on(PutObjectTagging, subject), on(GetObject, subject)]
        }
        Change::Relabel(change::Relabel { subject, headers, tags }) => {
            let of_headers = headers
                .as_ref()
                .map(|_| with_tags(on(PutObject, subject), tags.as_deref().unwrap_or_default()));
            let of_tags = tags.as_ref().map(|tags| to_tag(&subject.locker, &subject.name, tags));
            of_headers.into_iter().chain(of_tags).collect()
        }
        Change::TagVersion(change) => {
            vec![to_tag(&change.locker, &change.name, &change.tags).at(Some(change.version))]
        }
        Change::SetObjectAcl(change) => {
            vec![Ask::on_object(PutObjectAcl, &change.locker, &change.name).at(change.version)]
        }
        Change::SetLock(change) => {
            let actions: &[Action] = match change.edit {
                LockEdit::Retention { bypass_governance: true, .. } => {
                    &[PutObjectRetention, BypassGovernanceRetention]
                }
                LockEdit::Retention { .. } => &[PutObjectRetention],
                LockEdit::LegalHold(_) => &[PutObjectLegalHold],
            };
            let ask = |action: &Action| {
                Ask::on_object(*action, &change.locker, &change.name).at(change.version)
            };
            actions.iter().map(ask).collect()
        }
        Change::EditAttributes(change) => of_attributes(&change.target, &change.edit),
        Change::Attach(change::Attach { target, .. })
        | Change::Detach(change::Detach { target, .. }) => {
            // A function that is attached changes what others write.
            let locker = locker_of(target);
            vec![manage(locker), Ask::on_all(PutObject, locker).of_kind(Kind::SideEffect)]
        }

        Change::GetOrCreateCollection(change) => vec![manage(&change.name.locker)],
        Change::DestroyCollection(change) => vec![manage(&change.name.locker)],
        Change::ListInsert(change) => vec![manage(&change.locker)],
        Change::ListRemove(change) => vec![manage(&change.locker)],
        Change::MapSet(change) => vec![manage(&change.locker)],
        Change::EachMember(change::EachMember { locker, action, .. }) => match action {
            MemberAction::Remove => vec![manage(locker)],
            MemberAction::Delete => vec![manage(locker), Ask::on_all(DeleteObject, locker)],
            MemberAction::Edit(_) => vec![manage(locker), Ask::on_all(PutObjectTagging, locker)],
        },

        Change::CreateSnapshot(change) => vec![manage(&change.locker)],
        Change::DeleteSnapshot(change) => {
            vec![manage(&change.locker), later_deletes(&change.locker)]
        }
        Change::RestoreSnapshot(change::RestoreSnapshot { locker, .. }) => {
            // It makes the past the present, where a Deny of the past would no longer hide it.
            let of_the_past = Ask::on_all(GetObjectVersion, locker).of_kind(Kind::SideEffect);
            vec![
                manage(locker),
                Ask::on_all(PutObject, locker),
                Ask::on_all(DeleteObject, locker),
                of_the_past,
            ]
        }
        Change::SetLifecycle(change::SetLifecycle { locker, rules }) => {
            let deletes = (!rules.is_empty()).then(|| later_deletes(locker));
            [Ask::on_bucket(PutLifecycleConfiguration, locker)].into_iter().chain(deletes).collect()
        }

        Change::SetAccess(change) => {
            let action = match change.edit {
                AccessEdit::Policy(Some(_)) => PutBucketPolicy,
                AccessEdit::Policy(None) => DeleteBucketPolicy,
                AccessEdit::Acl(_) => PutBucketAcl,
                AccessEdit::Block(_) => PutBucketPublicAccessBlock,
            };
            vec![Ask::on_bucket(action, &change.locker)]
        }
        Change::CreateLocker(create) | Change::CreateLockerV2(CreateLockerV2(create)) => {
            let opens = NamedSettings::of(&create.options).public.filter(|is_public| *is_public);
            let actions = [CreateBucket].into_iter().chain(opens.map(|_| PutBucketPolicy));
            actions
                .map(|action| Ask::on_bucket(action, &create.name).of_kind(Kind::OfTheSession))
                .collect()
        }
        Change::UpdateLocker(update) | Change::UpdateLockerV2(UpdateLockerV2(update)) => {
            of_settings(&update.options)
                .map(|action| Ask::on_bucket(action, &update.name))
                .collect()
        }
        Change::DeleteLocker(change::DeleteLocker { name, force }) => {
            let mut asks = vec![Ask::on_bucket(DeleteBucket, name)];
            if *force {
                asks.push(Ask::on_all(DeleteObject, name).of_kind(Kind::OfTheSession));
                asks.push(later_deletes(name));
            }
            asks
        }

        // These act on the caller's own session, or are the admin's.
        Change::CloseLease(_)
        | Change::Abandon(_)
        | Change::CloneLocker(_)
        | Change::CreateKey(_)
        | Change::CreateKeyV2(_)
        | Change::UpdateKey(_)
        | Change::RevokeKey(_)
        | Change::RotateCapabilityKey(_)
        | Change::ForbidPublicAccess(_)
        | Change::MeasureDisk(_)
        | Change::DrainDisk(_)
        | Change::ForgetDisk(_)
        | Change::StartScrub(_)
        | Change::Trust(_) => Vec::new(),
    }
}

fn on(action: Action, subject: &Subject) -> Ask<'_> {
    Ask::on_object(action, &subject.locker, &subject.name)
}

fn later_deletes(locker: &str) -> Ask<'_> {
    Ask::on_all(DeleteObject, locker).in_the_past().of_kind(Kind::SideEffect)
}

fn with_tags<'a>(ask: Ask<'a>, tags: &'a [(String, String)]) -> Ask<'a> {
    Ask { new_object: Some(NewObject { tags: tags.into(), asks_encryption: false }), ..ask }
}

/// To give an object no tags is to delete those that it has.
fn to_tag<'a>(locker: &'a str, name: &'a str, tags: &'a Pairs) -> Ask<'a> {
    let ask = with_tags(Ask::on_object(PutObjectTagging, locker, name), tags);
    if tags.is_empty() { ask.or(DeleteObjectTagging) } else { ask }
}

fn of_put(put: &change::Put, lock: Option<LockInfo>) -> Vec<Ask<'_>> {
    let labels = put.s3.as_ref().map_or_else(Cow::default, |(labels, _)| Cow::Borrowed(labels));
    of_write(&put.subject, labels, put.attributes.iter().len() > 0, lock)
}

fn of_write<'a>(
    subject: &'a Subject,
    labels: Cow<'a, Labels>,
    has_attributes: bool,
    lock: Option<LockInfo>,
) -> Vec<Ask<'a>> {
    let ask = |action| {
        let tags = match &labels {
            Cow::Borrowed(labels) => Cow::Borrowed(&labels.tags[..]),
            Cow::Owned(labels) => Cow::Owned(labels.tags.clone()),
        };
        Ask {
            new_object: Some(NewObject { tags, asks_encryption: labels.is_encrypted() }),
            ..on(action, subject)
        }
    };
    let actions = [
        (PutObject, true),
        (PutObjectTagging, has_attributes || !labels.tags.is_empty()),
        (PutObjectAcl, labels.acl.is_some()),
        (PutObjectRetention, lock.is_some_and(|lock| lock.retention.is_some())),
        (PutObjectLegalHold, lock.is_some_and(|lock| lock.legal_hold)),
    ];
    actions.into_iter().filter(|(_, is_taken)| *is_taken).map(|(action, _)| ask(action)).collect()
}

/// A copy takes its source's attributes along, and its tags unless it has `labels` of its own.
fn of_copy<'a>(
    state: &LockerState,
    source: &'a Subject,
    target: &'a Subject,
    labels: Option<&'a Labels>,
    lock: Option<LockInfo>,
) -> Vec<Ask<'a>> {
    // The handler refuses a source that cannot be found.
    let view = View::authorize(state, &Caller::Admin, &source.locker, ANY_GRANT).ok();
    let original = view.and_then(|view| view.find_object(state, &source.name).ok().flatten());
    let has_attributes = original.as_ref().is_some_and(|object| object.attributes.iter().len() > 0);
    let own = original.and_then(|object| object.labels).unwrap_or_default();
    let reads_tags = has_attributes || (labels.is_none() && !own.tags.is_empty());

    let labels = labels.map_or(Cow::Owned(Labels { acl: None, ..own }), Cow::Borrowed);
    let mut asks = vec![on(GetObject, source)];
    asks.extend(reads_tags.then(|| on(GetObjectTagging, source)));
    asks.extend(of_write(target, labels, has_attributes, lock));
    asks
}

fn locker_of(target: &Target) -> &str {
    match target {
        Target::Locker(locker) | Target::Object(locker, _) => locker,
        Target::Collection(name) => &name.locker,
        Target::Root | Target::Disk(_) => NO_LOCKER,
    }
}

fn of_attributes<'a>(target: &'a Target, edit: &AttributeEdit) -> Vec<Ask<'a>> {
    match target {
        Target::Object(locker, name) => vec![Ask::on_object(PutObjectTagging, locker, name)],
        Target::Locker(locker) => {
            let cors = AttributeKey::from(CORS_ATTRIBUTE);
            let keys = || edit.remove.iter().chain(edit.set.iter().map(|(key, _)| key));
            let of_cors = keys().any(|key| *key == cors).then_some(PutBucketCors);
            let of_others =
                (of_cors.is_none() || keys().any(|key| *key != cors)).then_some(PutBucketTagging);
            of_cors
                .into_iter()
                .chain(of_others)
                .map(|action| Ask::on_bucket(action, locker))
                .collect()
        }
        _ => vec![Ask::on_bucket(Manage, locker_of(target))],
    }
}

fn of_settings(options: &LockerOptions) -> impl Iterator<Item = Action> {
    let named = NamedSettings::of(options);
    let actions = [
        (PutBucketVersioning, named.versioning),
        (PutBucketObjectLockConfiguration, named.object_lock),
        (PutEncryptionConfiguration, named.encrypt.is_some()),
        (PutBucketPolicy, named.public.is_some()),
        (PutBucketPublicAccessBlock, named.public.is_some()),
        (Manage, named.caps || named.others || *options == LockerOptions::new()),
    ];
    actions.into_iter().filter(|(_, is_named)| *is_named).map(|(action, _)| action)
}
