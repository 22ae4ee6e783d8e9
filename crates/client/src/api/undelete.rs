//! Brings back deleted objects, or puts a prefix back as it was, from a listing of versions.

use berth_types::error::require;
use berth_types::history::{ObjectVersion, VersionId, Versioning};
use berth_types::object::{Condition, ObjectInfo};
use berth_types::{ErrorKind, Result};
use futures_util::{TryStreamExt, stream};

use crate::{Locker, Object, Pages};

/// How many steps [`Undelete::run`] has under way at once.
const STEPS_IN_FLIGHT: usize = 16;

impl Locker {
    /// Plans to bring back the deleted objects whose names start with `prefix`.
    pub fn undelete(&self, prefix: &str) -> Undelete {
        Undelete::new(self.clone(), prefix, None)
    }
}

impl Object {
    /// Plans to bring it back, if it has been deleted.
    pub fn undelete(&self) -> Undelete {
        let locker = Locker { cluster: self.cluster.clone(), name: self.subject.locker.clone() };
        Undelete::new(locker, self.name(), Some(self.name().into()))
    }
}

/// The steps that undo deletes in a locker with versioning, one for each name that needs one. It
/// holds a page of the listing at a time, and changes nothing until a step is applied.
///
/// A deleted object comes back as it was, under its old version id: the delete markers above it are
/// removed. With [`at`](Self::at), nothing is removed.
#[must_use = "nothing is changed until it is run"]
pub struct Undelete {
    locker: Locker,
    versions: Pages<ObjectVersion>,
    /// Set if the prefix is one whole name.
    only_name: Option<String>,
    at_unix_ms: Option<u64>,
    has_checked_locker: bool,
    /// The name whose versions are being listed.
    search: Option<Search>,
}

impl Undelete {
    fn new(locker: Locker, prefix: &str, only_name: Option<String>) -> Self {
        let versions = locker.versions(prefix);
        Self {
            locker,
            versions,
            only_name,
            at_unix_ms: None,
            has_checked_locker: false,
            search: None,
        }
    }

    /// Puts each name back as it was at this time, in milliseconds since 1970. The version of that
    /// time is copied on top, and a name that did not exist then gets a delete marker. So this can
    /// be undone in turn. It needs versioning to be on. An append makes no version, and stays.
    pub fn at(self, unix_ms: u64) -> Self {
        Self { at_unix_ms: Some(unix_ms), ..self }
    }

    /// The step for the next name that needs one, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<UndeleteStep>> {
        if !self.has_checked_locker {
            self.check_locker().await?;
            self.has_checked_locker = true;
        }
        loop {
            let is_wanted = |version: &ObjectVersion| {
                self.only_name.as_ref().is_none_or(|name| version.name == *name)
            };
            let version = self.versions.next().await?.filter(is_wanted);
            let has_ended = version.is_none();
            let finished = match (version, &mut self.search) {
                (Some(version), Some(search)) if version.name == search.latest.name => {
                    search.see(version);
                    continue;
                }
                (version, search) => {
                    let next = version.map(|latest| Search::new(latest, self.at_unix_ms));
                    std::mem::replace(search, next)
                }
            };
            let step = finished.and_then(|search| {
                let object = self.locker.object(&search.latest.name);
                search.into_action().map(|action| UndeleteStep { object, action })
            });
            if step.is_some() || has_ended {
                return Ok(step);
            }
        }
    }

    /// Applies every step, and says how many names it changed. It leaves alone a name that somebody
    /// else changes meanwhile. After an error, the steps that were applied stand.
    pub async fn run(self) -> Result<u64> {
        let steps = stream::try_unfold(self, |mut plan| async move {
            Result::Ok(plan.next().await?.map(|step| (step, plan)))
        });
        let applied = steps.map_ok(UndeleteStep::apply).try_buffer_unordered(STEPS_IN_FLIGHT);
        applied.try_fold(0, |sum, changed| async move { Ok(sum + u64::from(changed)) }).await
    }

    async fn check_locker(&self) -> Result<()> {
        let name = &self.locker.name;
        let versioning = self.locker.info().await?.versioning;
        require(versioning.is_some(), || {
            format!("locker {name} has no versioning, and so keeps nothing that was deleted")
        })?;
        // A copy or a marker would take the place of the null version, for good.
        require(self.at_unix_ms.is_none() || versioning == Some(Versioning::On), || {
            format!("versioning is suspended in locker {name}: turn it on to go back to a time")
        })
    }
}

/// What one name needs, from [`Undelete::next`].
pub struct UndeleteStep {
    object: Object,
    action: Action,
}

#[derive(Debug, PartialEq)]
enum Action {
    /// Removes these delete markers, below which is that version.
    Uncover { markers: Vec<VersionId>, id: VersionId, info: ObjectInfo },
    /// Copies a version on top, if the name is still as it was listed.
    Copy { id: VersionId, info: ObjectInfo, unchanged: Condition },
    /// Adds a delete marker, if the name is still as it was listed.
    Delete { unchanged: Condition },
}

impl UndeleteStep {
    /// The object's name.
    pub fn name(&self) -> &str {
        self.object.name()
    }

    /// The version that it brings back, or `None` if it deletes the object.
    pub fn version(&self) -> Option<(VersionId, &ObjectInfo)> {
        match &self.action {
            Action::Uncover { id, info, .. } | Action::Copy { id, info, .. } => Some((*id, info)),
            Action::Delete { .. } => None,
        }
    }

    /// Makes the change. It gives `false` if it found that the name had changed since it was listed.
    /// What was written meanwhile stays current in any case.
    pub async fn apply(self) -> Result<bool> {
        match self.change().await {
            Ok(()) => Ok(true),
            Err(error) => match error.kind() {
                ErrorKind::VersionMismatch | ErrorKind::AlreadyExists | ErrorKind::NotFound => {
                    Ok(false)
                }
                _ => Err(error),
            },
        }
    }

    async fn change(self) -> Result<()> {
        let Self { object, action } = self;
        match action {
            Action::Uncover { markers, .. } => {
                // The newest goes last, so that the name stays deleted if this is cut short.
                for marker in markers.into_iter().rev() {
                    object.clone().at_version(marker).delete().await?;
                }
                Ok(())
            }
            Action::Copy { id, info, unchanged } => {
                let source =
                    object.clone().at_version(id).only_if(Condition::Version(info.version));
                source.copy_to(&object.only_if(unchanged)).await.map(drop)
            }
            Action::Delete { unchanged } => object.only_if(unchanged).delete().await,
        }
    }
}

/// Looks through the versions of one name, newest first, for the one that it should have.
struct Search {
    latest: ObjectVersion,
    at_unix_ms: Option<u64>,
    /// The delete markers above `wanted`, if there is no time.
    markers: Vec<VersionId>,
    wanted: Option<ObjectVersion>,
    /// The last version so far that began after the time.
    oldest_later: Option<ObjectVersion>,
}

impl Search {
    fn new(latest: ObjectVersion, at_unix_ms: Option<u64>) -> Self {
        let mut search = Self {
            latest: latest.clone(),
            at_unix_ms,
            markers: Vec::new(),
            wanted: None,
            oldest_later: None,
        };
        search.see(latest);
        search
    }

    fn see(&mut self, version: ObjectVersion) {
        match self.at_unix_ms {
            _ if self.wanted.is_some() => {}
            Some(time) if version.began_unix_ms > time => self.oldest_later = Some(version),
            None if version.object.is_none() => self.markers.push(version.id),
            _ => self.wanted = Some(version),
        }
    }

    fn into_action(self) -> Option<Action> {
        let Self { latest, at_unix_ms, markers, wanted, oldest_later } = self;
        // An object from before versioning is dated by its last change, which may be an append. If
        // it existed at the time, it is all that is left of then, and must not be deleted.
        let existed = |version: &ObjectVersion| {
            let created_unix_ms = version.object.as_ref().map(|info| info.created_unix_ms);
            version.id == VersionId::NULL
                && created_unix_ms.zip(at_unix_ms).is_some_and(|(created, time)| created <= time)
        };
        let wanted = wanted.or(oldest_later.filter(existed));
        let current = latest.object.as_ref();
        let unchanged = current.map_or(Condition::Absent, |info| Condition::Version(info.version));
        let Some((id, info)) = wanted.and_then(|wanted| Some((wanted.id, wanted.object?))) else {
            return current.map(|_| Action::Delete { unchanged });
        };
        if id == latest.id {
            return None;
        }
        // By the time that a null marker was deleted, a put might have taken over its id.
        if at_unix_ms.is_some() || markers.contains(&VersionId::NULL) {
            return Some(Action::Copy { id, info, unchanged });
        }
        Some(Action::Uncover { markers, id, info })
    }
}

#[cfg(test)]
mod tests {
    use berth_types::history::{listed_version, version_id};

    use super::*;

    fn info(sequence: u64) -> ObjectInfo {
        let mut info = ObjectInfo::default();
        info.version = sequence;
        info
    }

    /// Each version began at ten times its sequence number.
    fn marker(sequence: u64) -> ObjectVersion {
        listed_version("a".into(), version_id(sequence), 10 * sequence)
    }

    fn put(sequence: u64) -> ObjectVersion {
        let mut version = marker(sequence);
        version.object = Some(info(sequence));
        version
    }

    fn action(versions: &[ObjectVersion], at_unix_ms: Option<u64>) -> Option<Action> {
        let mut search = Search::new(versions[0].clone(), at_unix_ms);
        versions[1..].iter().for_each(|version| search.see(version.clone()));
        search.into_action()
    }

    fn copy(sequence: u64, unchanged: Condition) -> Option<Action> {
        Some(Action::Copy { id: version_id(sequence), info: info(sequence), unchanged })
    }

    #[test]
    fn without_a_time_only_the_markers_on_top_are_removed() {
        let markers = vec![version_id(5), version_id(4)];
        assert_eq!(
            action(&[marker(5), marker(4), put(3), marker(2), put(1)], None),
            Some(Action::Uncover { markers, id: version_id(3), info: info(3) })
        );
        assert_eq!(action(&[put(3), marker(2), put(1)], None), None);
        assert_eq!(action(&[marker(2)], None), None);
    }

    #[test]
    fn a_null_marker_is_covered_and_never_deleted() {
        let mut null = marker(2);
        null.id = VersionId::NULL;
        assert_eq!(action(&[null, put(1)], None), copy(1, Condition::Absent));
    }

    #[test]
    fn an_object_from_before_versioning_that_has_been_appended_to_since_the_time_stays() {
        let mut null = put(3);
        null.id = VersionId::NULL;
        null.object.as_mut().unwrap().created_unix_ms = 10;
        let alone = [null.clone()];
        assert_eq!(action(&alone, Some(10)), None);
        assert_eq!(
            action(&alone, Some(9)),
            Some(Action::Delete { unchanged: Condition::Version(3) })
        );
        assert_eq!(action(&[null, put(1)], Some(10)), copy(1, Condition::Version(3)));
    }

    #[test]
    fn with_a_time_a_name_gets_what_it_had_then() {
        let versions = [put(4), put(3), marker(2), put(1)];
        let unchanged = Condition::Version(4);
        let deleted = || Some(Action::Delete { unchanged });
        assert_eq!(action(&versions, Some(40)), None);
        assert_eq!(action(&versions, Some(39)), copy(3, unchanged));
        assert_eq!(action(&versions, Some(20)), deleted());
        assert_eq!(action(&versions, Some(19)), copy(1, unchanged));
        assert_eq!(action(&versions, Some(9)), deleted());
        assert_eq!(action(&versions[2..], Some(10)), copy(1, Condition::Absent));
        assert_eq!(action(&versions[2..], Some(9)), None);
    }
}
