//! The steps that act on versions, locks, snapshots and clones.

use std::time::Duration;

use super::*;

const SNAPSHOTS: [&str; 3] = ["s", "t", "u"];
pub const RETENTION_MS: u64 = 3 * READ_MS;

impl Run {
    /// A name, a place among its versions, and the id that the state has at that place.
    pub fn any_version(&mut self, locker: &str) -> Option<(String, usize, VersionId)> {
        let all = self.world.versions(locker, "");
        let ObjectVersion { name, id, .. } = self.pick(all.clone())?;
        let index = all.iter().filter(|it| it.name == name).position(|it| it.id == id)?;
        Some((name, index, id))
    }

    pub fn any_snapshot(&mut self, locker: &str) -> Option<String> {
        self.pick(Vec::from_iter(self.model[locker].snapshots.keys().cloned()))
    }

    pub fn turn_on_object_lock(&mut self, locker: &str) {
        self.world.update_locker(locker, LockerOptions::new().object_lock()).unwrap();
        self.model(locker).has_object_lock = true;
        self.model(locker).versioning = Some(Versioning::On);
    }

    pub fn change_versioning(&mut self, locker: &str) -> bool {
        if self.rng.random_bool(0.25) {
            self.turn_on_object_lock(locker);
            return true;
        }
        let versioning = self.any(&[Versioning::On, Versioning::Suspended]);
        let is_set = self.world.set_versioning(locker, versioning).is_ok();
        assert_eq!(is_set, versioning == Versioning::On || !self.model[locker].has_object_lock);
        if is_set {
            self.model(locker).versioning = Some(versioning);
        }
        is_set
    }

    pub fn delete_version(&mut self, locker: &str) -> bool {
        let Some((name, index, id)) = self.any_version(locker) else { return false };
        let outcome = self.world.delete_version(locker, &name, id);
        if self.model[locker].versions[&name][index].is_locked(self.world.unix_ms) {
            assert_eq!(refusal(outcome), ErrorKind::Locked);
            return false;
        }
        outcome.unwrap();
        self.model(locker).delete_version(&name, index);
        true
    }

    pub fn lock_version(&mut self, locker: &str) -> bool {
        let Some((name, index, id)) = self.any_version(locker) else { return false };
        let until_ms = self.world.unix_ms + RETENTION_MS;
        let retention = Some(Retention::new(RetentionMode::Compliance, until_ms));
        let retain = LockEdit::Retention { retention, bypass_governance: false };
        let edit = self.any(&[retain, LockEdit::LegalHold(true), LockEdit::LegalHold(false)]);
        let outcome = self.world.set_lock(locker, &name, Some(id), edit);
        let has_object_lock = self.model[locker].has_object_lock;
        let version = self.model(locker).version_mut(&name, index);
        if !has_object_lock || version.data.is_none() {
            assert_eq!(refusal(outcome), ErrorKind::Invalid);
            return false;
        }
        outcome.unwrap();
        match edit {
            LockEdit::LegalHold(is_on) => version.legal_hold = is_on,
            LockEdit::Retention { .. } => version.retained_until_ms = until_ms,
        }
        true
    }

    pub fn take_snapshot(&mut self, locker: &str) -> bool {
        let name = self.any(&SNAPSHOTS);
        let outcome = self.world.take_snapshot(locker, name);
        let model = self.model(locker);
        if model.snapshots.contains_key(name) {
            assert_eq!(refusal(outcome), ErrorKind::AlreadyExists);
            return false;
        }
        assert_eq!(outcome.unwrap().objects, model.now.objects.len() as u64);
        model.snapshots.insert(name.into(), model.now.clone());
        true
    }

    /// Whether `outcome` is a refusal because a clone is being filled from the locker.
    fn is_busy(&self, locker: &str, outcome: &Result<()>) -> bool {
        outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Busy)
            && self.world.locker(locker).usage.history.clones > 0
    }

    pub fn delete_snapshot(&mut self, locker: &str) -> bool {
        let Some(name) = self.any_snapshot(locker) else { return false };
        let outcome = self.world.delete_snapshot(locker, &name);
        if self.is_busy(locker, &outcome) {
            return false;
        }
        outcome.unwrap();
        self.model(locker).snapshots.remove(&name);
        true
    }

    pub fn restore_snapshot(&mut self, locker: &str) -> bool {
        let Some(snapshot) = self.any_snapshot(locker) else { return false };
        let differing = self.checked_diff(locker, &snapshot, None);
        self.world.restore_snapshot(locker, &snapshot).unwrap();
        let model = self.model(locker);
        let wanted = model.snapshots[&snapshot].clone();
        for name in &differing {
            model.replace(name, wanted.objects.get(name).cloned());
        }
        model.now = wanted;
        !differing.is_empty()
    }

    pub fn change_schedule(&mut self, locker: &str) -> bool {
        let schedule = SnapshotSchedule::new(Duration::from_secs(1), self.any(&[1, 2]));
        let schedule = self.rng.random_bool(0.7).then_some(schedule);
        self.world.update_locker(locker, LockerOptions::new().snapshot_schedule(schedule)).unwrap();
        schedule.is_some()
    }

    /// Takes into the model what the schedules have just done. They delete only their own.
    pub fn note_scheduled_snapshots(&mut self) {
        for (locker, model) in &mut self.model {
            let listed = self.world.snapshots(locker);
            let is_listed = |name: &String| listed.iter().any(|snapshot| snapshot.name == *name);
            model.snapshots.retain(|name, _| is_listed(name) || SNAPSHOTS.contains(&&**name));
            for snapshot in listed.into_iter().filter(|snapshot| snapshot.is_scheduled) {
                model.snapshots.entry(snapshot.name).or_insert_with(|| model.now.clone());
            }
        }
    }

    /// Adds an empty locker, or a clone of this one or of one of its snapshots.
    pub fn add_locker(&mut self, source: &str) -> bool {
        let unused = Vec::from_iter(LOCKERS.into_iter().filter(|it| !self.model.contains_key(it)));
        let Some(name) = self.pick(unused) else { return false };
        if self.rng.random_bool(0.25) {
            self.world.create_locker(name, LockerOptions::new());
            self.model.insert(name, ModelLocker::default());
            return false;
        }
        let snapshot = self.any_snapshot(source).filter(|_| self.rng.random());
        let model = &self.model[source];
        let clone =
            ModelLocker::clone_of(snapshot.as_ref().map_or(&model.now, |it| &model.snapshots[it]));
        let view = snapshot.map_or(source.into(), |snapshot| format!("{source}@{snapshot}"));
        self.world.clone_locker(&view, name, LockerOptions::new()).unwrap();
        self.model.insert(name, clone);
        true
    }

    /// Deletes any locker but the last, even one that is being filled.
    pub fn delete_locker(&mut self, _: &str) -> bool {
        if self.model.len() == 1 {
            return false;
        }
        let locker = self.pick(Vec::from_iter(self.model.keys().copied())).unwrap();
        let outcome = self.world.delete_locker(locker);
        let mut versions = self.model[locker].versions.values().flatten();
        if versions.any(|version| version.is_locked(self.world.unix_ms)) {
            assert_eq!(refusal(outcome), ErrorKind::Locked);
            return false;
        }
        if self.is_busy(locker, &outcome) {
            return false;
        }
        outcome.unwrap();
        self.model.remove(locker);
        true
    }

    pub fn lift_legal_holds(&mut self) {
        for locker in self.model.keys() {
            for ObjectVersion { name, id, object, .. } in self.world.versions(locker, "") {
                if object.is_some_and(|object| object.lock.is_some()) {
                    self.world
                        .set_lock(locker, &name, Some(id), LockEdit::LegalHold(false))
                        .unwrap();
                }
            }
        }
    }
}
