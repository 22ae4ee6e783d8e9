//! Which changes can make the cluster hold more.

use berth_types::attribute::Target;
use berth_types::collection::MemberAction;

use super::Change;

use berth_types::snapshot::locker_of_view;

impl Change {
    /// The locker that it can make hold more. A change that has none goes on however full a locker
    /// or a metadata volume is: it frees something, finishes what was admitted before, or is the
    /// admin's work on the cluster.
    pub fn locker_that_may_grow(&self) -> Option<&str> {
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
            Self::GetOrCreateCollection(change) => Some(&change.name.locker),
            Self::ListInsert(change) => Some(&change.locker),
            Self::MapSet(change) => change.list.is_some().then_some(&change.locker),
            Self::EachMember(change) => match &change.action {
                MemberAction::Edit(edit) if edit.set.iter().len() > 0 => Some(&change.locker),
                _ => None,
            },

            Self::CopyObject(change) => Some(&change.target.locker),
            Self::MoveObject(change) => Some(&change.target.locker),
            Self::CreateSnapshot(change) => Some(&change.locker),
            Self::RestoreSnapshot(change) => Some(&change.locker),
            Self::CloneLocker(change) => Some(locker_of_view(&change.source)),
            Self::CloseLease(_)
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
