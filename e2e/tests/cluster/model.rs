//! Random operations give the same answers on a cluster as on a few maps in memory.

use std::collections::BTreeMap;
use std::fmt::Debug;

use berth_client::{
    Attributes, Bytes, Criterion, ErrorKind, Filter, Locker, LockerOptions, Result,
};
use berth_e2e::until;
use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::fixture::{
    STRIPE, assert_same, copies, create_locker, names, noise, short_lived, start, until_empty,
};

const SEEDS: u64 = 6;
const STEPS: usize = 400;

#[derive(Default)]
struct Sparse {
    bytes: Vec<u8>,
    /// 1 for each byte that is no hole.
    written: Vec<u8>,
    attributes: Attributes,
}

impl Sparse {
    fn resize(&mut self, size: usize) {
        self.bytes.resize(size, 0);
        self.written.resize(size, 0);
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        if !bytes.is_empty() {
            self.resize(end.max(self.bytes.len()));
            self.bytes[offset..end].copy_from_slice(bytes);
            self.written[offset..end].fill(1);
        }
    }

    fn used_bytes(&self) -> u64 {
        self.written.iter().map(|written| u64::from(*written)).sum()
    }
}

/// One locker, the model of it, and the dice.
struct Run {
    locker: Locker,
    rng: SmallRng,
    /// Names the seed and step in a failure.
    place: String,
    objects: BTreeMap<String, Sparse>,
    lists: BTreeMap<String, Vec<String>>,
    maps: BTreeMap<String, BTreeMap<String, String>>,
}

impl Run {
    /// The model's `None` is the cluster's `NotFound`.
    #[track_caller]
    fn agree<T: Debug + PartialEq>(&self, found: Result<T>, wanted: Option<T>) {
        let wanted = wanted.ok_or(ErrorKind::NotFound);
        assert_eq!(
            found.as_ref().map_err(|e| e.kind()),
            wanted.as_ref().map_err(|k| *k),
            "{}",
            self.place
        );
    }

    fn name(&mut self, among: u8) -> String {
        self.rng.random_range(0..among).to_string()
    }

    /// Often at the edge of a stripe, or near the start, where writes overlap.
    fn position(&mut self) -> usize {
        match self.rng.random_range(0..4) {
            0 => self.rng.random_range(0..3 * STRIPE),
            1 => self.rng.random_range(1..3) * STRIPE + self.rng.random_range(0..3) - 1,
            2 => self.rng.random_range(0..3000),
            _ => self.rng.random_range(0..8),
        }
    }

    fn bytes(&mut self) -> Bytes {
        noise(self.rng.random(), self.position())
    }

    fn forget(&mut self, name: &String) -> Option<()> {
        self.lists.values_mut().for_each(|members| members.retain(|member| member != name));
        self.objects.remove(name).map(drop)
    }

    async fn step_on_object(&mut self) {
        let name = self.name(5);
        let bytes = self.bytes();
        let at = self.position();
        let object = self.locker.object(&name);
        let key = self.name(2);
        let value = self.name(2);
        let attributes = Attributes::new().with(&*key, &*value);
        match self.rng.random_range(0..14) {
            0 => {
                object.put_with(bytes.clone(), attributes.clone()).await.unwrap();
                let mut new = Sparse { attributes, ..Sparse::default() };
                new.write(0, &bytes);
                self.objects.insert(name, new);
            }
            1..=4 => {
                object.write_at(at as u64, bytes.clone()).await.unwrap();
                self.objects.entry(name).or_default().write(at, &bytes);
            }
            5..=6 => {
                let model = self.objects.entry(name).or_default();
                let end = model.bytes.len();
                model.write(end, &bytes);
                self.agree(object.append(bytes).await.map(|(at, _)| at), Some(end as u64));
            }
            7 => {
                let wanted = self.objects.get_mut(&name).map(|model| model.resize(at));
                self.agree(object.truncate(at as u64).await.map(drop), wanted);
            }
            8 => {
                let wanted = self.forget(&name);
                self.agree(object.delete().await, wanted);
            }
            9 => {
                let removed = self.name(2).as_str().into();
                let wanted = self.objects.get_mut(&name).map(|model| {
                    model.attributes.remove(&removed);
                    model.attributes.insert(&*key, value);
                });
                self.agree(object.attributes().edit([removed], attributes).await, wanted);
            }
            10..=11 if let Some(model) = self.objects.get(&name) => {
                let end = at + bytes.len();
                let size = model.bytes.len();
                let found = object.read(at as u64..end as u64).await.unwrap();
                assert_same(&found, &model.bytes[at.min(size)..end.min(size)], &self.place);
            }
            _ => self.compare_object(&name).await,
        }
    }

    async fn step_on_list(&mut self) {
        let name = self.name(3);
        let some = [self.name(5), self.name(5)];
        let list = self.locker.list(&name);
        let key = self.name(2);
        let value = self.name(2);
        let members = self.lists.get(&name).cloned();
        let count = members.as_ref().map(|members| members.len() as u64);
        match self.rng.random_range(0..20) {
            0..=2 => {
                self.lists.entry(name).or_default();
                self.agree(list.get_or_create().await.map(|(_, new)| new), Some(count.is_none()));
            }
            3..=9 => {
                let all_exist = some.iter().all(|name| self.objects.contains_key(name));
                let added = self.lists.get_mut(&name).filter(|_| all_exist).map(|members| {
                    let mut add = |name: &String| {
                        (!members.contains(name)).then(|| members.push(name.clone()))
                    };
                    some.iter().filter_map(&mut add).count() as u64
                });
                self.agree(list.insert(some).await, added);
            }
            10..=11 => {
                let remove = |members: &mut Vec<_>| {
                    members.extract_if(.., |m| some.contains(m)).count() as u64
                };
                let removed = self.lists.get_mut(&name).map(remove);
                self.agree(list.remove(some).await, removed);
            }
            12 => {
                self.maps.values_mut().for_each(|map| map.retain(|_, held| *held != name));
                let wanted = self.lists.remove(&name).map(drop);
                self.agree(list.destroy().await, wanted);
            }
            13 => {
                self.lists.entry(name).and_modify(Vec::clear);
                self.agree(list.clear().await, count);
            }
            14 => {
                members.iter().flatten().for_each(|member| _ = self.forget(member));
                self.agree(list.delete_members().await, count);
            }
            15 => {
                for member in members.iter().flatten() {
                    self.objects.get_mut(member).unwrap().attributes.insert(&*key, &*value);
                }
                self.agree(
                    list.edit_members([], Attributes::new().with(&*key, value)).await,
                    count,
                );
            }
            16..=17 => {
                let has = |name: &String| {
                    self.objects[name].attributes.get(&key.as_str().into())
                        == Some(value.as_bytes())
                };
                let wanted =
                    members.map(|members| members.into_iter().filter(has).collect::<Vec<_>>());
                let found = list.query(Filter::All(vec![Criterion::equals(&*key, &*value)]));
                let found = found.page_size(2).collect().await;
                self.agree(
                    found.map(|all| all.into_iter().map(|info| info.name).collect()),
                    wanted,
                );
            }
            _ => self.compare_collections().await,
        }
    }

    async fn step_on_map(&mut self) {
        let name = self.name(2);
        let key = self.name(3);
        let list = self.name(3);
        let map = self.locker.map(&name);
        let model = self.maps.get_mut(&name);
        match self.rng.random_range(0..12) {
            0..=1 => {
                let absent = model.is_none();
                self.maps.entry(name).or_default();
                self.agree(map.get_or_create().await.map(|(_, new)| new), Some(absent));
            }
            2..=6 => {
                let model = model.filter(|_| self.lists.contains_key(&list));
                let wanted = model.map(|model| model.insert(key.clone(), list.clone()));
                self.agree(map.insert(&key, &list).await, wanted);
            }
            7 => {
                let wanted = model.map(|model| model.remove(&key));
                self.agree(map.remove(&key).await, wanted);
            }
            8 => {
                let wanted = self.maps.remove(&name).map(drop);
                self.agree(map.destroy().await, wanted);
            }
            _ => {
                let wanted = model.map(|model| model.get(&key).cloned());
                self.agree(map.get(&key).await.map(|list| Some(list?.name().to_owned())), wanted);
            }
        }
    }

    async fn compare_object(&self, name: &String) {
        let object = self.locker.object(name);
        let model = self.objects.get(name);
        let sizes = object.stat().await.map(|info| (info.size, info.used_bytes));
        self.agree(sizes, model.map(|model| (model.bytes.len() as u64, model.used_bytes())));
        let Some(model) = model else { return };
        assert_same(&object.get().await.unwrap(), &model.bytes, &self.place);
        let found = object.attributes().get().await.unwrap();
        let users = found.iter().filter(|(key, _)| !key.is_read_only());
        assert!(users.eq(model.attributes.iter()), "{}: {found:?}", self.place);
    }

    async fn compare_collections(&self) {
        let mut lists = BTreeMap::new();
        let mut maps = BTreeMap::new();
        for info in self.locker.lists().page_size(2).collect().await.unwrap() {
            let members = names(self.locker.list(&info.name).members().page_size(2)).await;
            assert_eq!(info.len, members.len() as u64, "{}", self.place);
            lists.insert(info.name, members);
        }
        for info in self.locker.maps().page_size(1).collect().await.unwrap() {
            let entries =
                self.locker.map(&info.name).entries().page_size(2).collect().await.unwrap();
            assert_eq!(info.len, entries.len() as u64, "{}", self.place);
            maps.insert(info.name, entries.into_iter().map(|e| (e.key, e.list)).collect());
        }
        assert_eq!((&lists, &maps), (&self.lists, &self.maps), "{}", self.place);
    }

    async fn compare_all(&self) {
        assert!(names(self.locker.objects("")).await.iter().eq(self.objects.keys()));
        for name in self.objects.keys() {
            self.compare_object(name).await;
        }
        self.compare_collections().await;
        let used_bytes = self.objects.values().map(Sparse::used_bytes).sum();
        self.agree(self.locker.info().await.map(|info| info.used_bytes), Some(used_bytes));
    }
}

#[tokio::test]
async fn random_operations_agree_with_a_model_and_leak_nothing() {
    let (_cluster, client, _) = start(short_lived().disk_size("128Mi")).await;
    let run = async |seed| {
        let mut run = Run {
            locker: create_locker(&client, &format!("seed-{seed}"), LockerOptions::new()).await,
            rng: SmallRng::seed_from_u64(seed),
            place: String::new(),
            objects: BTreeMap::new(),
            lists: BTreeMap::new(),
            maps: BTreeMap::new(),
        };
        for step in 0..STEPS {
            run.place = format!("seed {seed}, step {step}");
            match run.rng.random_range(0..10) {
                0..=5 => run.step_on_object().await,
                6..=8 => run.step_on_list().await,
                _ => run.step_on_map().await,
            }
        }
        run
    };
    let runs = join_all((0..SEEDS).map(run)).await;
    until("the pieces are reported", async || copies(&client).await > 0).await;
    for run in runs {
        run.compare_all().await;
        for name in run.objects.keys() {
            run.locker.object(name).delete().await.unwrap();
        }
    }
    until_empty(&client).await;
}
