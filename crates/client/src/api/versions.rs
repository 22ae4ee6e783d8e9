//! The old versions of objects, and the locks on versions.

use berth_protocol::metadata::change::{self, LockEdit};
use berth_protocol::metadata::listing;
use berth_protocol::write::Subject;
use berth_types::Result;
use berth_types::error::require;
use berth_types::history::{ObjectVersion, VersionId};
use berth_types::lock::Retention;
use berth_types::object::{Condition, ObjectInfo};

use crate::{Locker, Object, Pages};

impl Locker {
    /// Every version and delete marker of the names that start with `prefix`. Names come in the
    /// order of their bytes, and the newest version of each comes first.
    pub fn versions(&self, prefix: &str) -> Pages<ObjectVersion> {
        let listing = listing::Versions { locker: self.name.clone(), prefix: prefix.into() };
        Pages::new(self.cluster.clone(), listing)
    }
}

impl Object {
    /// Makes this a handle on one version. That can be read, copied and locked, and not changed.
    /// [`delete`](Self::delete) then removes that version or delete marker for good, and if it was
    /// the newest, the one before it is the newest again.
    pub fn at_version(self, id: VersionId) -> Self {
        Self { version: Some(id), ..self }
    }

    /// Lets this handle delete a version, or weaken its retention, in spite of a retention in
    /// governance mode. Those calls then need the admin's key.
    pub fn bypass_governance(self) -> Self {
        Self { bypasses_governance: true, ..self }
    }

    /// Keeps this version, or else the current one, from being deleted until a date. A retention
    /// that is in force can only be extended, or go from governance to compliance: anything else
    /// fails with [`ErrorKind::Locked`](crate::ErrorKind::Locked).
    pub async fn set_retention(&self, retention: Option<Retention>) -> Result<ObjectInfo> {
        let bypass_governance = self.bypasses_governance;
        self.set_lock(LockEdit::Retention { retention, bypass_governance }).await
    }

    /// Places or lifts a legal hold on this version, or else on the current one. It keeps the
    /// version from being deleted, whatever its retention.
    pub async fn set_legal_hold(&self, is_held: bool) -> Result<ObjectInfo> {
        self.set_lock(LockEdit::LegalHold(is_held)).await
    }

    async fn set_lock(&self, edit: LockEdit) -> Result<ObjectInfo> {
        let Subject { locker, name, condition } = self.subject.clone();
        require(condition == Condition::Always, || "a change to a lock takes no condition".into())?;
        self.cluster.change(change::SetLock { locker, name, version: self.version, edit }).await
    }

    /// Says whether it was a delete marker.
    pub(super) async fn delete_version(&self, version: VersionId) -> Result<bool> {
        let subject = self.subject.clone();
        let bypass_governance = self.bypasses_governance;
        self.cluster.change(change::DeleteVersion { subject, version, bypass_governance }).await
    }
}
