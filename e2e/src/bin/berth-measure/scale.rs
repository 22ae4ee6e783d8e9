//! Costs that must not grow with an object, a locker or a list.

use std::io::{Read, Write};
use std::process::Stdio;
use std::time::{Duration, Instant};

use berth_client::{Client, Locker, LockerOptions, Object, ObjectInfo, Pages};
use berth_e2e::{Cluster, Process, Setup};
use tokio::task::JoinSet;

use crate::load::{MIB, berth};
use crate::{block_on, median};

const PIPE_MIB: u64 = 5 << 10;
const APPENDS: usize = 100_000;
const OBJECTS: usize = 1_000_000;

pub fn run() {
    println!("| | |\n|---|---|");
    pipe();
    block_on(async {
        let started = Instant::now();
        let cluster = Setup::new().measuring().disk_size("2Gi").start();
        println!("| `berth dev`, new, to ready | {:.1} s |", started.elapsed().as_secs_f64());
        let client = cluster.client().await;

        million(&cluster, &locker(&client, "million").await).await;
    });
}

async fn locker(client: &Client, name: &str) -> Locker {
    client.create_locker(name, LockerOptions::new()).await.expect("a locker is made");
    client.locker(name)
}

async fn ms<T>(work: impl Future<Output = berth_client::Result<T>>) -> (f64, T) {
    let started = Instant::now();
    let outcome = work.await.expect("the call succeeds");
    (started.elapsed().as_secs_f64() * 1e3, outcome)
}

/// A mebibyte that differs from every other.
fn block(number: u64) -> Vec<u8> {
    number.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes().repeat(1 << 17)
}

fn pipe() {
    let cluster = Setup::new().disk_size("6Gi").start();
    berth(&cluster, &["locker", "create", "pipe"]);
    let mut put = cluster.cli(&["put", "-", "pipe/big"]);
    let mut put = Process::spawn(put.stdin(Stdio::piped()).stdout(Stdio::null()));
    let mut input = put.stdin().expect("it is piped");
    (0..PIPE_MIB).for_each(|number| input.write_all(&block(number)).expect("the put reads on"));
    let put_resident = put.peak_resident_bytes() >> 20;
    drop(input);
    assert!(put.wait().is_some_and(|status| status.success()));

    let mut get = Process::spawn(cluster.cli(&["get", "pipe/big", "-"]).stdout(Stdio::piped()));
    let mut output = get.stdout().expect("it is piped");
    let mut read = block(0);
    let mut get_resident = 0;
    for number in 0..PIPE_MIB {
        if number + 1 == PIPE_MIB {
            get_resident = get.peak_resident_bytes() >> 20;
        }
        output.read_exact(&mut read).expect("the get writes on");
        assert!(read == block(number), "mebibyte {number} differs");
    }
    println!(
        "| the client's peak memory, 5 GiB through a pipe | put {put_resident} MiB, get {get_resident} MiB |"
    );
}

async fn read_ms(object: &Object, expected: &[u8]) -> f64 {
    let mut times = Vec::new();
    for _ in 0..15 {
        let (took, bytes) = ms(object.get()).await;
        assert!(bytes == expected, "{} differs", object.name());
        times.push(took);
    }
    median(times)
}

pub async fn appends() {
    let cluster = Setup::new().measuring().disk_size("2Gi").start();
    let locker = locker(&cluster.client().await, "appends").await;
    println!("| | |\n|---|---|");
    let log = locker.object("log");
    let whole = locker.object("whole");
    let bytes: Vec<u8> =
        (0..APPENDS).flat_map(|number| format!("{number:099}\n").into_bytes()).collect();
    whole.put(bytes.clone()).await.expect("the put succeeds");
    let mut times = Vec::new();
    let mut beside = Vec::new();
    for (number, line) in bytes.chunks(100).enumerate() {
        times.push(ms(log.append(line.to_vec())).await.0);
        // The machine's speed drifts over minutes, so the last are also set against first ones made
        // then.
        if number >= APPENDS - 1000 {
            beside.push(ms(locker.object("new").append(line.to_vec())).await.0);
        }
    }
    eprintln!(
        "each tenth: {:.2?}",
        times.chunks(APPENDS / 10).map(|tenth| median(tenth.to_vec())).collect::<Vec<_>>()
    );
    println!(
        "| the first 1,000 of a new object, in turn with the last 1,000 below | {:.2} ms |",
        median(beside)
    );
    let first = median(times[..1000].to_vec());
    let last = median(times[APPENDS - 1000..].to_vec());
    println!(
        "| 100,000 appends of 100 bytes: median of the first and last 1,000 | {first:.2} ms, {last:.2} ms |"
    );
    let rate = |ms: f64| bytes.len() as f64 / MIB / ms * 1e3;
    let at_once = rate(ms(log.get()).await.0);
    tokio::time::sleep(Duration::from_secs(3)).await;
    let later = rate(read_ms(&log, &bytes).await);
    let put = rate(read_ms(&whole, &bytes).await);
    println!(
        "| reading them at once, 3 s later, and the same bytes from one put | {at_once:.0}, {later:.0}, {put:.0} MiB/s |"
    );
}

/// The median milliseconds of a page in the first, a middle and the last tenth.
async fn page_ms(mut pages: Pages<ObjectInfo>) -> String {
    let mut times = Vec::new();
    let mut count = 0;
    while let (took, Some(page)) = ms(pages.next_page()).await {
        times.push(took);
        count += page.len();
    }
    assert_eq!(count, OBJECTS);
    let tenths: Vec<_> =
        times.chunks(times.len() / 10).map(|tenth| median(tenth.to_vec())).collect();
    format!("{:.1}, {:.1}, {:.1} ms", tenths[0], tenths[5], tenths[9])
}

/// The peak resident memory of a command that prints a line for each object.
fn listing_mib(cluster: &Cluster, arguments: &[&str]) -> u64 {
    let mut process = Process::spawn(cluster.cli(arguments).stdout(Stdio::piped()));
    let mut lines =
        std::io::BufRead::lines(std::io::BufReader::new(process.stdout().expect("it is piped")));
    assert!(lines.nth(OBJECTS - 20_000).is_some());
    process.peak_resident_bytes() >> 20
}

async fn million(cluster: &Cluster, locker: &Locker) {
    let name = |number| format!("objects/{number:07}");
    let mut writers = JoinSet::new();
    for first in 0..256 {
        let locker = locker.clone();
        writers.spawn(async move {
            for number in (first..OBJECTS).step_by(256) {
                locker.object(name(number)).put("").await.expect("the put succeeds");
            }
        });
    }
    writers.join_all().await;
    let list = locker.list("all");
    list.get_or_create().await.expect("the list is made");
    list.insert((0..OBJECTS).map(name)).await.expect("the objects are inserted");
    let what = "a page of 1,000 at the start, middle and end of a million";
    println!("| {what} objects | {} |", page_ms(locker.objects("")).await);
    println!("| {what} list members | {} |", page_ms(list.members()).await);
    let objects = listing_mib(cluster, &["ls", "million"]);
    let members = listing_mib(cluster, &["list", "members", "million/all"]);
    println!("| the client's peak memory while it lists those | {objects} MiB, {members} MiB |");
    let resident = cluster.metadata[0].process().peak_resident_bytes() >> 20;
    println!("| the metadata server's peak memory by then | {resident} MiB |");
}
