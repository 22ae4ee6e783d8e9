//! Which changes can make the cluster hold more.

use berth_types::attribute::Target;
use berth_types::collection::MemberAction;
use berth_types::snapshot::locker_of_view;

use super::Change;

/// When a change can make its locker hold more. Even an edit that only removes does so where the
/// object's old record is kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Growth {
    Always,
    /// With versioning it keeps a version each time. It also does what [`Self::ForSnapshots`] does.
    ForVersions,
    /// It keeps the object's record, once for each snapshot.
    ForSnapshots,
}

impl Change {
    /// The locker that it can make hold more, and when. A change that has none goes on however full a
    /// locker or a metadata volume is: it frees something, finishes what was admitted before, or is
    /// the admin's work on the cluster.
    pub fn locker_that_may_grow(&self) -> Option<(&str, Growth)> {
        if let Some(locker) = self.locker_that_it_adds_to() {
            return Some((locker, Growth::Always));
        }
        // Each of these leaves its object in place, and so can be repeated without end.
        match self {
            Self::Truncate(change) => Some((&change.subject.locker, Growth::ForVersions)),
            Self::Relabel(change) => Some((&change.subject.locker, Growth::ForSnapshots)),
            Self::TagVersion(change) => Some((&change.locker, Growth::ForSnapshots)),
            Self::SetObjectAcl(change) => Some((&change.locker, Growth::ForSnapshots)),
            Self::EditAttributes(change) => {
                Some((locker_of(&change.target)?, Growth::ForSnapshots))
            }
            Self::EachMember(change) if matches!(change.action, MemberAction::Edit(_)) => {
                Some((&change.locker, Growth::ForSnapshots))
            }
            _ => None,
        }
    }

    fn locker_that_it_adds_to(&self) -> Option<&str> {
        match self {
            Self::OpenLease(change) => Some(&change.locker),
            Self::Stage(change) => Some(&change.subject.locker),
            Self::Put(change) => Some(&change.subject.locker),
            Self::Splice(change) => Some(&change.subject.locker),
            Self::SpliceRows(change) => Some(&change.subject.locker),
            Self::GetOrCreate(change) => Some(&change.locker),
            Self::Relabel(change) => {
                let sets_any = change.headers.iter().chain(&change.tags).any(|new| !new.is_empty());
                sets_any.then_some(&change.subject.locker)
            }
            Self::EditAttributes(change) => {
                locker_of(&change.target).filter(|_| change.edit.set.iter().len() > 0)
            }
            Self::Attach(change) => locker_of(&change.target),
            Self::BeginUpload(change) => Some(&change.subject.locker),
            Self::StagePart(change) => Some(&change.subject.locker),
            Self::PutPart(change) => Some(&change.subject.locker),
            Self::CopyPart(change) => Some(&change.subject.locker),
            Self::GetOrCreateCollection(change) => Some(&change.name.locker),
            Self::ListInsert(change) => Some(&change.locker),
            Self::MapSet(change) => change.list.is_some().then_some(&change.locker),
            Self::EachMember(change) => match &change.action {
                MemberAction::Edit(edit) if edit.set.iter().len() > 0 => Some(&change.locker),
                _ => None,
            },

            Self::CopyObject(change) => Some(&change.target.locker),
            Self::MoveObject(change) => Some(&change.target.locker),
            Self::DeleteV2(change) => change.marks_absent.then_some(&change.subject.locker),
            Self::TagVersion(change) => (!change.tags.is_empty()).then_some(&change.locker),
            Self::PutLocked(change) => Some(&change.put.subject.locker),
            Self::BeginLockedUpload(change) => Some(&change.begin.subject.locker),
            Self::CreateSnapshot(change) => Some(&change.locker),
            Self::RestoreSnapshot(change) => Some(&change.locker),
            Self::CloneLocker(change) => Some(locker_of_view(&change.source)),
            Self::SetLifecycle(change) => (!change.rules.is_empty()).then_some(&change.locker),
            // A full locker must still be able to shut others out, and a policy's size is capped.
            Self::SetAccess(_)
            | Self::SetObjectAcl(_)
            | Self::ForbidPublicAccess(_)
            | Self::PrepareEncryption(_)
            | Self::CloseLease(_)
            | Self::DeleteVersion(_)
            | Self::SetLock(_)
            | Self::DeleteSnapshot(_)
            | Self::Abandon(_)
            | Self::Truncate(_)
            | Self::Delete(_)
            | Self::Detach(_)
            | Self::CompleteUpload(_)
            | Self::AbortUpload(_)
            | Self::DestroyCollection(_)
            | Self::ListRemove(_)
            | Self::CreateLocker(_)
            | Self::CreateLockerV2(_)
            | Self::UpdateLocker(_)
            | Self::UpdateLockerV2(_)
            | Self::DeleteLocker(_)
            | Self::CreateKey(_)
            | Self::CreateKeyV2(_)
            | Self::UpdateKey(_)
            | Self::RevokeKey(_)
            | Self::RotateCapabilityKey(_)
            | Self::MeasureDisk(_)
            | Self::DrainDisk(_)
            | Self::ForgetDisk(_)
            | Self::StartScrub(_)
            | Self::Trust(_) => None,
        }
    }
}

fn locker_of(target: &Target) -> Option<&str> {
    match target {
        Target::Locker(locker) | Target::Object(locker, _) => Some(locker),
        Target::Collection(name) => Some(&name.locker),
        _ => None,
    }
}
