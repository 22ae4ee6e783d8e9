//! What becomes of speed, memory and restarts as one locker grows tenfold.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use berth_client::{Bytes, Locker, LockerOptions};
use berth_e2e::{Cluster, Setup};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::median;
use crate::report::{count, publish, row, titles};

const CLIENTS: u64 = 32;
const FILLERS: u64 = 256;
/// The last puts before each count are the timed ones.
const TIMED: u64 = 50_000;
const PAYLOAD: Bytes = Bytes::from_static(&[7; 1024]);

/// In no order, which is the hardest on the metadata server's cache.
fn name(number: u64) -> String {
    format!("objects/{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// The longest times in which no put was answered: apart from snapshots, and during one.
struct Stalls {
    last_answer: Instant,
    draft: PathBuf,
    longest: [Duration; 2],
}

impl Stalls {
    fn answered(&mut self) {
        let gap = std::mem::replace(&mut self.last_answer, Instant::now()).elapsed();
        if gap > Duration::from_millis(5) {
            // A snapshot that has just been published counts too.
            let published =
                self.draft.with_extension("").metadata().and_then(|file| file.modified());
            let is_recent = published
                .is_ok_and(|at| at.elapsed().is_ok_and(|age| age < gap + Duration::from_secs(1)));
            let longest = &mut self.longest[usize::from(is_recent || self.draft.exists())];
            *longest = gap.max(*longest);
        }
    }
}

/// Calls a second.
async fn rate<F: Future<Output = ()> + Send>(
    numbers: Range<u64>,
    clients: u64,
    call: impl Fn(u64) -> F + Clone + Send + 'static,
) -> f64 {
    let started = Instant::now();
    let mut running = JoinSet::new();
    for client in 0..clients {
        let own = numbers.start + client..numbers.end;
        let call = call.clone();
        running.spawn(async move {
            for number in own.step_by(clients as usize) {
                call(number).await;
            }
        });
    }
    running.join_all().await;
    (numbers.end - numbers.start) as f64 / started.elapsed().as_secs_f64()
}

/// The seconds until the metadata server answers again.
async fn restart(cluster: &mut Cluster, locker: &Locker) -> f64 {
    let started = Instant::now();
    cluster.metadata[0].spawn();
    while cluster.metadata[0].page("/readyz").is_none_or(|(status, _)| status != 200) {
        assert!(!cluster.metadata[0].process().has_ended(), "the metadata server has ended");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    locker.object(name(0)).stat().await.expect("the object is there");
    started.elapsed().as_secs_f64()
}

async fn grow(
    cluster: &mut Cluster,
    locker: &Locker,
    numbers: Range<u64>,
) -> Vec<(&'static str, String)> {
    let end = numbers.end;
    let draft = cluster.metadata[0].dir().join("data/snapshot.tmp");
    let stalls = Stalls { last_answer: Instant::now(), draft, longest: Default::default() };
    let stalls = Arc::new(Mutex::new(stalls));
    let shared = (locker.clone(), stalls.clone());
    let put = move |number| {
        let object = shared.0.object(name(number));
        let stalls = shared.1.clone();
        async move {
            object.put(PAYLOAD).await.expect("the put succeeds");
            stalls.lock().answered();
        }
    };
    let mut filled = numbers.start;
    while filled < end - TIMED {
        let next = (end - TIMED).min(filled + 250_000);
        let rate = rate(filled..next, FILLERS, put.clone()).await;
        let resident = cluster.metadata[0].process().peak_resident_bytes() >> 20;
        eprintln!(
            "{next} objects: {rate:.0}/s, {resident} MiB, stalls {:.0?}",
            stalls.lock().longest
        );
        filled = next;
    }
    let puts = rate(filled..end, CLIENTS, put).await;
    let reader = locker.clone();
    let get = move |number: u64| {
        let object = reader.object(name(number * 7919 % end));
        async move { assert_eq!(object.get().await.expect("the get succeeds"), PAYLOAD) }
    };
    let gets = rate(0..TIMED, CLIENTS, get).await;
    let mut pages = Vec::new();
    for number in 0..100 {
        let started = Instant::now();
        let mut listing = locker.objects_after("", &name(number));
        listing.next_page().await.expect("the listing succeeds");
        pages.push(started.elapsed().as_secs_f64() * 1e3);
    }
    let mib = |bytes: u64| count((bytes >> 20) as f64) + " MiB";
    let [others, snapshot] =
        stalls.lock().longest.map(|gap| count(gap.as_secs_f64() * 1e3) + " ms");
    let mut figures = vec![
        ("puts, 32 at a time", count(puts) + "/s"),
        ("gets, 32 at a time", count(gets) + "/s"),
        ("a page of 1,000 names", format!("{:.1} ms", median(pages))),
        ("the longest pause in puts during a snapshot", snapshot),
        ("the longest at any other time", others),
        (
            "the metadata server's peak resident memory",
            mib(cluster.metadata[0].process().peak_resident_bytes()),
        ),
        ("the osd-node's", mib(cluster.osds[0].process().peak_resident_bytes())),
    ];
    cluster.metadata[0].kill();
    figures.push((
        "the metadata server's restart after a kill",
        format!("{:.1} s", restart(cluster, locker).await),
    ));
    cluster.metadata[0].kill();
    std::fs::remove_dir_all(cluster.metadata[0].dir().join("data/sled")).expect("sled is there");
    figures.push((
        "the same with sled rebuilt, as after a power cut",
        format!("{:.1} s", restart(cluster, locker).await),
    ));
    cluster.osds[0].kill();
    let started = Instant::now();
    cluster.osds[0].start();
    figures.push((
        "the osd-node's restart after a kill",
        format!("{:.1} s", started.elapsed().as_secs_f64()),
    ));
    figures
}

pub async fn run(objects: u64) {
    let disk_size = format!("{}Mi", objects * 5 / 1024 + 256);
    let mut cluster = Setup::new().without_tls().measuring().osds(1).disk_size(&disk_size).start();
    let client = cluster.client().await;
    client.create_locker("growth", LockerOptions::new()).await.expect("a locker is made");
    let locker = client.locker("growth");
    let small = grow(&mut cluster, &locker, 0..objects / 10).await;
    eprintln!("{small:#?}");
    let large = grow(&mut cluster, &locker, objects / 10..objects).await;
    let mut table = titles(&["objects", &count((objects / 10) as f64), &count(objects as f64)]);
    table.extend(
        small.iter().zip(&large).map(|((what, small), (_, large))| row(&[*what, small, large])),
    );
    publish("growth", &table);
}
