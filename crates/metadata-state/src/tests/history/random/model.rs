//! What a locker must hold, with every version and snapshot as a whole copy.

use super::*;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Data {
    /// No write has a zero byte, so the zeros are the holes.
    pub bytes: Vec<u8>,
    pub is_table: bool,
    pub mark: Option<u8>,
}

impl Data {
    pub fn plain(bytes: Vec<u8>) -> Self {
        Self { bytes, ..Self::default() }
    }
}

/// All that a snapshot holds.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    pub objects: BTreeMap<String, Data>,
    pub lists: BTreeMap<String, Vec<String>>,
    pub maps: BTreeMap<String, BTreeMap<String, String>>,
    pub mark: Option<u8>,
}

type Differences = BTreeMap<(ItemKind, String), ChangeKind>;

fn compare<T: PartialEq>(
    item: ItemKind,
    a: &BTreeMap<String, T>,
    b: &BTreeMap<String, T>,
) -> Differences {
    let change = |name| match (a.get(name), b.get(name)) {
        (None, _) => Some(ChangeKind::Added),
        (_, None) => Some(ChangeKind::Removed),
        (a, b) => (a != b).then_some(ChangeKind::Changed),
    };
    a.keys()
        .chain(b.keys())
        .filter_map(|name| Some(((item, name.clone()), change(name)?)))
        .collect()
}

impl Contents {
    pub fn differences_to(&self, other: &Self) -> Differences {
        let marks = |of: &Self| BTreeMap::from_iter(of.mark.map(|mark| (String::new(), mark)));
        let mut all = compare(ItemKind::Attributes, &marks(self), &marks(other));
        all.extend(compare(ItemKind::List, &self.lists, &other.lists));
        all.extend(compare(ItemKind::Map, &self.maps, &other.maps));
        all.extend(compare(ItemKind::Object, &self.objects, &other.objects));
        all
    }
}

#[derive(Clone, Debug, Default)]
pub struct Version {
    pub is_null: bool,
    /// A delete marker has none.
    pub data: Option<Data>,
    pub legal_hold: bool,
    pub retained_until_ms: u64,
}

impl Version {
    pub fn is_locked(&self, now_ms: u64) -> bool {
        self.legal_hold || self.retained_until_ms > now_ms
    }
}

#[derive(Default)]
pub struct ModelLocker {
    pub now: Contents,
    /// Every version of each name, the newest first.
    pub versions: BTreeMap<String, Vec<Version>>,
    pub snapshots: BTreeMap<String, Contents>,
    pub versioning: Option<Versioning>,
    pub has_object_lock: bool,
}

impl ModelLocker {
    pub fn clone_of(contents: &Contents) -> Self {
        let mut clone = Self { now: contents.clone(), ..Self::default() };
        for (name, data) in &contents.objects {
            clone.replace(name, Some(data.clone()));
        }
        clone
    }

    /// A write that destroys bytes, or with no data a delete.
    pub fn replace(&mut self, name: &str, data: Option<Data>) {
        let versions = self.versions.entry(name.into()).or_default();
        let is_null = self.versioning != Some(Versioning::On);
        if is_null {
            versions.retain(|version| !version.is_null);
        }
        if data.is_some() || self.versioning.is_some() {
            versions.insert(0, Version { is_null, data, ..Version::default() });
        }
        self.expose_newest(name);
    }

    /// A write that only adds bytes.
    pub fn extend(&mut self, name: &str, data: Data, now_ms: u64) {
        if self.now.objects.contains_key(name) && !self.versions[name][0].is_locked(now_ms) {
            self.amend(name, data);
        } else {
            self.replace(name, Some(data));
        }
    }

    /// A change to the current version.
    pub fn amend(&mut self, name: &str, data: Data) {
        self.version_mut(name, 0).data = Some(data);
        self.expose_newest(name);
    }

    pub fn version_mut(&mut self, name: &str, index: usize) -> &mut Version {
        &mut self.versions.get_mut(name).unwrap()[index]
    }

    pub fn delete_version(&mut self, name: &str, index: usize) {
        self.versions.get_mut(name).unwrap().remove(index);
        self.expose_newest(name);
    }

    fn expose_newest(&mut self, name: &str) {
        if let Some(data) = self.versions[name].first().and_then(|newest| newest.data.clone()) {
            self.now.objects.insert(name.into(), data);
            return;
        }
        self.now.objects.remove(name);
        self.now.lists.values_mut().for_each(|members| members.retain(|member| member != name));
    }
}
