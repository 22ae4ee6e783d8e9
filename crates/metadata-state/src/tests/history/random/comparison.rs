//! Reads the state as a client would, and compares it with the model.

use super::*;

impl Run {
    /// Compares the present of the locker that has just changed, and one piece of any locker's past.
    pub fn compare_some(&mut self, changed: &str) {
        if self.model.contains_key(changed) && self.is_usable(changed) {
            assert_eq!(self.contents_of(changed), self.model[changed].now);
        }
        let locker = self.pick(Vec::from_iter(self.model.keys().copied())).unwrap();
        match self.any_snapshot(locker).filter(|_| self.rng.random()) {
            Some(snapshot) => self.compare_snapshot(locker, &snapshot),
            None if self.is_usable(locker) => self.compare_versions(locker),
            None => {}
        }
    }

    pub fn compare_all(&mut self) {
        while self.collect() {}
        for locker in Vec::from_iter(self.model.keys().copied()) {
            assert_eq!(self.contents_of(locker), self.model[locker].now, "{locker}");
            self.compare_versions(locker);
            for snapshot in Vec::from_iter(self.model[locker].snapshots.keys().cloned()) {
                self.compare_snapshot(locker, &snapshot);
            }
        }
    }

    fn data_of(&mut self, view: &str, name: &str) -> Data {
        let opened = self.world.open_in(view, name).unwrap();
        Data {
            bytes: self.world.read_in(view, name, &opened).unwrap(),
            is_table: opened.0.records.is_some(),
            mark: self.world.mark_of(Target::Object(view.into(), name.into())),
        }
    }

    fn contents_of(&mut self, view: &str) -> Contents {
        let mark = self.world.mark_of(Target::Locker(view.into()));
        let mut contents = Contents { mark, ..Contents::default() };
        for name in self.world.names(view, "") {
            let data = self.data_of(view, &name);
            contents.objects.insert(name, data);
        }
        for list in self.world.collections(view, CollectionKind::List) {
            let members = self.world.members(view, &list.name);
            assert_eq!(list.len, members.len() as u64);
            contents.lists.insert(list.name, members);
        }
        for map in self.world.collections(view, CollectionKind::Map) {
            let entries = self.world.entries(view, &map.name);
            contents.maps.insert(map.name, entries);
        }
        contents
    }

    fn compare_versions(&mut self, locker: &str) {
        let mut found = Vec::new();
        for ObjectVersion { name, id, is_latest, object, .. } in self.world.versions(locker, "") {
            let data = object.map(|_| self.data_of(&at(locker, id), &name));
            found.push((name, is_latest, id == VersionId::NULL, data));
        }
        let mut expected = Vec::new();
        for (name, versions) in &self.model[locker].versions {
            for (index, version) in versions.iter().enumerate() {
                expected.push((name.clone(), index == 0, version.is_null, version.data.clone()));
            }
        }
        assert_eq!(found, expected, "the versions in {locker}");
    }

    fn compare_snapshot(&mut self, locker: &str, snapshot: &str) {
        let view = format!("{locker}@{snapshot}");
        assert_eq!(self.contents_of(&view), self.model[locker].snapshots[snapshot], "{view}");
        match self.any_snapshot(locker).filter(|other| other != snapshot) {
            Some(other) => _ = self.checked_diff(locker, snapshot, Some(&other)),
            None if self.is_usable(locker) => _ = self.checked_diff(locker, snapshot, None),
            None => {}
        }
    }

    /// The objects that the state says differ between a snapshot and another or the present. It must
    /// name all that the model does. It may add things that were changed and then changed back.
    pub fn checked_diff(&self, locker: &str, from: &str, to: Option<&str>) -> Vec<String> {
        let model = &self.model[locker];
        let second = to.map_or(&model.now, |to| &model.snapshots[to]);
        let mut expected = model.snapshots[from].differences_to(second);
        let to = to.map_or(locker.into(), |to| format!("{locker}@{to}"));
        let mut objects = Vec::new();
        for (item, name, change) in self.world.diff(&format!("{locker}@{from}"), &to) {
            let wanted = expected.remove(&(item, name.clone())).unwrap_or(ChangeKind::Changed);
            assert_eq!(change, wanted, "{item} {name:?} from {from} to {to}");
            objects.extend((item == ItemKind::Object).then_some(name));
        }
        assert!(expected.is_empty(), "the diff from {from} to {to} lacks {expected:?}");
        objects
    }
}
