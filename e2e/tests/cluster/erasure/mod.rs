//! Lockers whose large pieces are kept as data and parity shards.

mod backups;
mod conversions;
mod damage;
mod features;
mod outage;
mod reads;
mod repair;
mod scrubs;
mod settings;
mod sizes;

use berth_client::{Bytes, Client, Locker, LockerOptions, Safety};
use berth_e2e::{Cluster, Setup, until};

use crate::fixture::{self, assert_same, disks, noise, scrub, short_lived, succeeds};

const PAGE: usize = 4096;
/// Shorter pieces are replicated in a coded locker too.
const CODED_MIN: usize = 256 << 10;
/// The stripe of these tests' lockers.
const PIECE: usize = 2 * CODED_MIN;
/// The length of a shard of such a piece at 4+2.
const SHARD: usize = PIECE / 4;

/// Names, and what each object must read as.
type Objects = Vec<(String, Bytes)>;

/// The fewest nodes and disks that carry 4+2.
fn three_nodes_of_two_disks() -> Setup {
    short_lived().disks(2)
}

fn coded(scheme: &str) -> LockerOptions {
    LockerOptions::new().erasure(Some(scheme.parse().unwrap()))
}

/// A locker with stripes of [`PIECE`].
async fn create_locker(client: &Client, name: &str, options: LockerOptions) -> Locker {
    client.create_locker(name, options.stripe_bytes(PIECE as u64)).await.unwrap();
    client.locker(name)
}

/// A cluster, its admin's client, and a locker `data`.
async fn start(setup: Setup, options: LockerOptions) -> (Cluster, Client, Locker) {
    let cluster = setup.start();
    let client = cluster.client().await;
    let locker = create_locker(&client, "data", options).await;
    (cluster, client, locker)
}

/// Puts an object of one whole piece for each seed.
async fn fill(locker: &Locker, seeds: std::ops::Range<u64>) -> Objects {
    let objects = Vec::from_iter(seeds.map(|seed| (seed.to_string(), noise(seed, PIECE))));
    for (name, bytes) in &objects {
        locker.object(name).put(bytes.clone()).await.unwrap();
    }
    objects
}

/// Reads each object whole, and by a range that starts and ends inside shards.
async fn verify(locker: &Locker, objects: &[(String, Bytes)]) {
    for (name, bytes) in objects {
        assert_same(&locker.object(name).get().await.expect(name), bytes, name);
        assert_range(locker, name, bytes, bytes.len() / 5..bytes.len() * 3 / 5).await;
    }
}

async fn assert_range(locker: &Locker, name: &str, bytes: &[u8], range: std::ops::Range<usize>) {
    let what = format!("{range:?} of {name}");
    let read = locker.object(name).read(range.start as u64..range.end as u64).await;
    assert_same(&read.expect(&what), &bytes[range], &what);
}

/// Waits until every piece is whole, and stored as its locker asks.
async fn until_settled(client: &Client) {
    let is_settled = async || {
        let repair = client.status().await.unwrap().repair;
        let left = repair.remaining_pieces + repair.blocked_pieces + repair.converting_bytes;
        repair.safety() == Safety::Safe && left == 0
    };
    until("repair has nothing left to do", is_settled).await;
}

/// Waits until the disks hold so many replicas and shards, and checks that those are the ones in
/// the records, and good.
async fn until_held(client: &Client, wanted: u64) {
    until_settled(client).await;
    let are_held = async || {
        let disks = disks(client).await;
        disks.iter().filter(|disk| disk.up).map(|disk| disk.pieces).sum::<u64>() == wanted
    };
    until(&format!("the working disks hold {wanted} replicas and shards"), are_held).await;
    until_settled(client).await;
    let report = scrub(client).await;
    assert_eq!((report.copies, report.damaged_copies, report.orphans), (wanted, 0, 0));
}

async fn until_margin(client: &Client, disks: u8, nodes: u8) {
    let is_shown = async || {
        let margin = client.status().await.unwrap().repair.may_fail;
        margin.is_some_and(|margin| (margin.disks, margin.nodes) == (disks, nodes))
    };
    until(&format!("{disks} more disks or {nodes} more nodes may fail"), is_shown).await;
}

/// The replicas and shards on a node's working disks, as they last reported.
async fn held_on(client: &Client, node: &str) -> u64 {
    let disks = disks(client).await;
    disks.iter().filter(|disk| disk.up && disk.node == node).map(|disk| disk.pieces).sum()
}

/// Runs a command that has no argument with a space, and gives what it printed.
#[track_caller]
fn berth(cluster: &Cluster, line: &str) -> String {
    succeeds(cluster, &Vec::from_iter(line.split(' ')))
}

#[track_caller]
fn assert_prints(cluster: &Cluster, line: &str, words: &str) {
    let said = berth(cluster, line);
    assert!(said.contains(words), "`{line}` does not say {words:?}: {said}");
}

#[track_caller]
fn fails_with(cluster: &Cluster, line: &str, words: &str) {
    fixture::fails_with(cluster, &Vec::from_iter(line.split(' ')), words);
}
