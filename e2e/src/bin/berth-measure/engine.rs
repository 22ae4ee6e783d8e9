//! The engine alone, against a file for each object on the host's file system.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;
use std::thread;
use std::time::Instant;

use berth_buffer::{AlignedBuf, Checked};
use berth_client::Bytes;
use berth_engine::{Engine, Identity, Options, PieceId};
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rustix::fs::{Advice, fadvise};

use crate::load::MIB;
use crate::median;
use crate::report::{count, publish, ratio, row, titles};

const ROUNDS: usize = 3;
const KIB: u32 = 1 << 10;
const FOLDERS: usize = 256;

struct Workload {
    name: &'static str,
    objects: usize,
    threads: usize,
    /// Percentages, each with the least and the most of its sizes.
    mix: &'static [(u32, u32, u32)],
}

#[rustfmt::skip]
const WORKLOADS: [Workload; 5] = [
    Workload { name: "4 KiB", objects: 20_000, threads: 32, mix: &[(100, 4 * KIB, 4 * KIB)] },
    Workload { name: "small files", objects: 20_000, threads: 32, mix: &[(85, 1, 16 * KIB), (15, 16 * KIB, 64 * KIB)] },
    Workload { name: "web", objects: 10_000, threads: 32, mix: &[(70, 1, 16 * KIB), (28, 16 * KIB, 128 * KIB), (2, 128 * KIB, 1024 * KIB)] },
    Workload { name: "scientific", objects: 800, threads: 8, mix: &[(80, 1024 * KIB, 1024 * KIB), (20, 1, 1024 * KIB)] },
    Workload { name: "4 MiB", objects: 200, threads: 8, mix: &[(100, 4096 * KIB, 4096 * KIB)] },
];

impl Workload {
    fn objects(&self, rng: &mut SmallRng) -> Vec<(usize, u32)> {
        let sizes = |&(percent, least, most): &(u32, u32, u32)| {
            vec![least..=most; self.objects * percent as usize / 100]
        };
        let mut sizes: Vec<_> =
            self.mix.iter().flat_map(sizes).map(|own| rng.random_range(own)).collect();
        sizes.shuffle(rng);
        sizes.into_iter().enumerate().collect()
    }
}

trait Objects: Sync {
    fn put(&self, id: usize, bytes: Bytes);
    fn get(&self, id: usize, len: u32) -> Bytes;
    /// Empties any cache of this object.
    fn forget(&self, _id: usize) {}
}

impl Objects for Engine {
    fn put(&self, id: usize, bytes: Bytes) {
        Engine::put(self, PieceId(id as u64), Checked::new(bytes)).wait().expect("it is stored");
    }

    fn get(&self, id: usize, len: u32) -> Bytes {
        self.read(PieceId(id as u64), 0..len).wait().expect("it is read").into_bytes()
    }
}

struct Files(PathBuf);

impl Files {
    fn path(&self, id: usize) -> PathBuf {
        self.0.join(format!("{}/{id}", id % FOLDERS))
    }
}

impl Objects for Files {
    fn put(&self, id: usize, bytes: Bytes) {
        let mut file = File::create_new(self.path(id)).expect("a file is made");
        file.write_all(&bytes).and_then(|()| file.sync_all()).expect("it is stored");
    }

    fn get(&self, id: usize, len: u32) -> Bytes {
        let mut bytes = vec![0; len as usize];
        File::open(self.path(id))
            .and_then(|mut file| file.read_exact(&mut bytes))
            .expect("it is read");
        bytes.into()
    }

    fn forget(&self, id: usize) {
        let file = File::open(self.path(id)).expect("it is there");
        fadvise(file, 0, None, Advice::DontNeed).expect("the advice is taken");
    }
}

/// Writes a second, and then reads a second in another order.
fn rates(
    store: &impl Objects,
    threads: usize,
    objects: &[(usize, u32)],
    noise: &Bytes,
) -> [f64; 2] {
    let each = |objects: &[(usize, u32)], work: &(dyn Fn(usize, u32) + Sync)| {
        let started = Instant::now();
        thread::scope(|scope| {
            for share in objects.chunks(objects.len().div_ceil(threads)) {
                scope.spawn(move || share.iter().for_each(|(id, len)| work(*id, *len)));
            }
        });
        objects.len() as f64 / started.elapsed().as_secs_f64()
    };
    let writes = each(objects, &|id, len| store.put(id, noise.slice(..len as usize)));
    each(objects, &|id, _| store.forget(id));
    let mut objects = objects.to_vec();
    objects.shuffle(&mut SmallRng::seed_from_u64(0));
    [writes, each(&objects, &|id, len| assert!(store.get(id, len) == noise[..len as usize]))]
}

pub fn run() {
    let mut rng = SmallRng::seed_from_u64(1);
    let mut noise = AlignedBuf::new(4 << 20);
    rng.fill(&mut noise[..]);
    let noise = noise.freeze();
    let mut table = titles(&["work", "files", "engine", "ratio (least to most)"]);
    for workload in WORKLOADS {
        let objects = workload.objects(&mut rng);
        let rounds = [(); ROUNDS].map(|()| {
            let dir = tempfile::tempdir().expect("a temporary folder can be made");
            for folder in 0..FOLDERS {
                fs::create_dir(dir.path().join(folder.to_string())).expect("a folder can be made");
            }
            let options = Options { size_bytes: Some(2 << 30), ..Options::default() };
            let engine = Engine::format(
                &dir.path().join("disk"),
                Identity { cluster: 1, disk: 1 },
                &options,
            );
            let ours = rates(&engine.expect("it is formatted"), workload.threads, &objects, &noise);
            [rates(&Files(dir.path().into()), workload.threads, &objects, &noise), ours]
        });
        let mean_mib = objects.iter().map(|(_, len)| f64::from(*len)).sum::<f64>()
            / MIB
            / objects.len() as f64;
        for (way, name) in ["writes", "reads"].into_iter().enumerate() {
            let [files, engine] =
                [0, 1].map(|side| match median(rounds.map(|round| round[side][way])) {
                    rate if mean_mib > 0.5 => count(rate * mean_mib) + " MiB/s",
                    rate => count(rate) + "/s",
                });
            let ratio = ratio(&rounds.map(|[files, engine]| engine[way] / files[way]));
            table.push(row(&[format!("{}, {name}", workload.name), files, engine, ratio]));
        }
    }
    publish("engine", &table);
}
