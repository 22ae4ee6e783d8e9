//! Which names a change is about, for a key whose grants cover only some.

use berth_types::attribute::Target;

use super::{Change, EditAttributes};

/// How much of a locker a change is about.
#[derive(Clone, Copy)]
pub enum Reach<'a> {
    /// All of it, or something in it that is no object. Only grants of the whole locker count.
    Locker,
    /// The object with this name, and no other.
    Object(&'a str),
    /// Two objects, or none yet. The change's handler decides which grants count for each.
    Several,
}

impl Change {
    /// A change that is not listed here needs a grant of the whole locker. So does attaching a
    /// function to one object, as a locker that has stored through any stops sharing its pieces.
    pub fn reach(&self) -> Reach<'_> {
        let name = match self {
            Self::Stage(change) => &change.subject.name,
            Self::Put(change) => &change.subject.name,
            Self::PutLocked(change) => &change.put.subject.name,
            Self::GetOrCreate(change) => &change.name,
            Self::Splice(change) => &change.subject.name,
            Self::SpliceRows(change) => &change.subject.name,
            Self::Truncate(change) => &change.subject.name,
            Self::Relabel(change) => &change.subject.name,
            Self::Delete(change) => &change.subject.name,
            Self::DeleteV2(change) => &change.subject.name,
            Self::DeleteVersion(change) => &change.subject.name,
            Self::TagVersion(change) => &change.name,
            Self::SetLock(change) => &change.name,
            Self::SetObjectAcl(change) => &change.name,
            Self::BeginUpload(change) => &change.subject.name,
            Self::BeginLockedUpload(change) => &change.begin.subject.name,
            Self::StagePart(change) => &change.subject.name,
            Self::PutPart(change) => &change.subject.name,
            Self::CompleteUpload(change) => &change.subject.name,
            Self::AbortUpload(change) => &change.subject.name,
            Self::EditAttributes(EditAttributes { target: Target::Object(_, name), .. }) => name,
            Self::OpenLease(_)
            | Self::PrepareEncryption(_)
            | Self::CopyObject(_)
            | Self::MoveObject(_)
            | Self::CopyPart(_) => {
                return Reach::Several;
            }
            _ => return Reach::Locker,
        };
        Reach::Object(name)
    }
}
