//! The clusters, lockers and bytes that tests start from, and the checks that several make.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use berth_client::{
    AccessKey, Bytes, Client, Config, DiskStatus, ErrorKind, Locker, LockerOptions, ObjectInfo,
    Pages, Result, Safety, ScrubReport,
};
use berth_e2e::{Cluster, LoopDevices, Setup, until};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// The smallest stripe, so that small objects have many pieces.
pub const STRIPE: usize = 64 << 10;

/// A cluster that frees deleted pieces after a second, and a vanished client's after four.
pub fn short_lived() -> Setup {
    Setup::new().env("BERTH_CAPABILITY_TTL", "1s")
}

pub fn three_members() -> Setup {
    Setup::new().metadata(3).disk_size("128Mi")
}

/// A disk of 512 MiB that can be throttled. That takes root and cgroup v1, and without them the
/// test is skipped, unless all tests are required.
pub fn loop_device() -> Option<LoopDevices> {
    let skip = |error: &std::io::Error| {
        let is_required = std::env::var_os("BERTH_TEST_REQUIRE_ALL").is_some();
        assert!(!is_required, "cannot make a throttled disk: {error}");
        // The test harness would swallow `eprintln!`.
        writeln!(std::io::stderr(), "SKIPPED: a throttled disk: {error}").unwrap();
    };
    LoopDevices::new(1, 512 << 20).inspect_err(skip).ok()
}

/// The index of the member that leads.
pub async fn leader(cluster: &Cluster, client: &Client) -> usize {
    let members = client.status().await.unwrap().members;
    let leader = members.iter().find(|member| member.leader).unwrap();
    cluster.metadata.iter().position(|server| server.address() == leader.address).unwrap()
}

pub async fn until_three_vote(client: &Client) {
    let whole = async || {
        let members = client.status().await.unwrap().members;
        members.len() == 3 && members.iter().all(|member| member.voter && member.up)
    };
    until("three members vote", whole).await;
}

/// A cluster, its admin's client, and a locker `data`.
pub async fn start(setup: Setup) -> (Cluster, Client, Locker) {
    let cluster = setup.start();
    let client = cluster.client().await;
    let locker = create_locker(&client, "data", LockerOptions::new()).await;
    (cluster, client, locker)
}

/// A locker with stripes of [`STRIPE`].
pub async fn create_locker(client: &Client, name: &str, options: LockerOptions) -> Locker {
    client.create_locker(name, options.stripe_bytes(STRIPE as u64)).await.unwrap();
    client.locker(name)
}

pub async fn connect_as(cluster: &Cluster, key: AccessKey) -> Client {
    Client::connect(cluster.config().access_key(key)).await.unwrap()
}

/// A client that is given only these endpoints.
pub async fn connect_to(cluster: &Cluster, endpoints: &str) -> Client {
    let variable = |name: &str| match name {
        "BERTH_ENDPOINT" => Some(endpoints.to_owned()),
        _ => cluster.variable(name),
    };
    Client::connect(Config::from_variables(variable).unwrap()).await.unwrap()
}

pub fn copy_directory(from: &Path, to: &Path) {
    _ = std::fs::remove_dir_all(to);
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

/// The kind of an error that was expected.
#[track_caller]
pub fn refusal<T>(outcome: Result<T>) -> ErrorKind {
    outcome.err().expect("the call should have failed").kind()
}

/// As `assert_eq`, without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], wanted: &[u8], what: &str) {
    if found != wanted {
        let at = found.iter().zip(wanted).take_while(|(a, b)| a == b).count();
        panic!("{what}: {} bytes for {}, which differ from byte {at}", found.len(), wanted.len());
    }
}

pub async fn names(pages: Pages<ObjectInfo>) -> Vec<String> {
    pages.collect().await.unwrap().into_iter().map(|info| info.name).collect()
}

/// The disks, by node and path, as they last reported.
pub async fn disks(client: &Client) -> Vec<DiskStatus> {
    client.status().await.unwrap().disks
}

/// The copies of pieces on all disks, as they last reported.
pub async fn copies(client: &Client) -> u64 {
    disks(client).await.iter().map(|disk| disk.pieces).sum()
}

pub async fn until_copies(client: &Client, wanted: u64) {
    let what = format!("the disks hold {wanted} copies");
    until(&what, async || copies(client).await == wanted).await;
}

pub async fn until_disks_up(client: &Client, wanted: usize) {
    let up = async || disks(client).await.iter().filter(|disk| disk.up).count() == wanted;
    until(&format!("{wanted} disks are up"), up).await;
}

/// Waits until no disk holds a piece or has a block in use. The caller must have seen its pieces
/// reported, or a report from before them would do.
pub async fn until_empty(client: &Client) {
    let empty = |disk: &DiskStatus| disk.up && (disk.pieces, disk.used_bytes) == (0, 0);
    until("the disks are empty", async || disks(client).await.iter().all(empty)).await;
}

pub async fn until_safety(client: &Client, wanted: Safety) {
    let reached = async || {
        let repair = client.status().await.unwrap().repair;
        repair.safety() == wanted && (wanted != Safety::Safe || repair.remaining_pieces == 0)
    };
    until(&format!("the data is {wanted}"), reached).await;
}

pub async fn scrub(client: &Client) -> ScrubReport {
    client.start_scrub().await.unwrap();
    until("the scrub ends", async || !client.scrub_report().await.unwrap().running).await;
    client.scrub_report().await.unwrap()
}

/// Whether a command succeeded, and all that it printed.
pub fn run(cluster: &Cluster, arguments: &[&str]) -> (bool, String) {
    let output = cluster.cli(arguments).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[track_caller]
pub fn succeeds(cluster: &Cluster, arguments: &[&str]) -> String {
    let (succeeded, said) = run(cluster, arguments);
    assert!(succeeded, "{said}");
    said
}

#[track_caller]
pub fn json(cluster: &Cluster, arguments: &[&str]) -> serde_json::Value {
    serde_json::from_str(&succeeds(cluster, &[arguments, &["--json"]].concat())).unwrap()
}

#[track_caller]
pub fn fails_with(cluster: &Cluster, arguments: &[&str], words: &str) {
    let (succeeded, said) = run(cluster, arguments);
    assert!(!succeeded && said.contains(words), "{said}");
}
