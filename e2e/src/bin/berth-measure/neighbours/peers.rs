//! The S3 loads beside a lone PUT, on Berth, MinIO and SeaweedFS in turn.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener};
use std::process::Command;
use std::thread;

use berth_client::{AccessKey, LockerOptions, Permissions};
use berth_e2e::PATIENCE;
use berth_e2e::s3::Head;
use clap::{Args, ValueEnum};
use tempfile::TempDir;

use super::Plan;
use super::flood::Flood;
use super::loads::Load;
use super::memory::{Container, highest_peak_bytes, reset_peak, show_peak};
use super::tenant::{Tenant, Way};
use super::testbed::{Testbed, create_tenant};
use super::victims::{SMALL_BYTES, Window, put_alone, put_in_quiet};
use crate::block_on;
use crate::load::succeed;
use crate::report::{row, titles};
use crate::verdict::{Verdict, show};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers");
const PEER_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 7480));
/// For all processes of a peer together.
const PEER_MEMORY_BYTES: u64 = 8 << 30;
const WARMING_PUTS: usize = 20;
const LONE_BUCKET: &str = "lone";

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    plan: Plan,
    /// Only this store; may be repeated
    #[arg(long = "store", value_name = "STORE")]
    stores: Vec<Kind>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Kind {
    Berth,
    Minio,
    Seaweedfs,
}

impl Kind {
    fn title(self) -> &'static str {
        match self {
            Self::Berth => "Berth",
            Self::Minio => "MinIO",
            Self::Seaweedfs => "SeaweedFS",
        }
    }
}

/// The stores have no targets here. The run fails only if a load did not run on Berth.
pub fn run(Arguments { plan, stores }: &Arguments) -> Verdict {
    let kinds = if stores.is_empty() { Kind::value_variants() } else { stores };
    let loads: Vec<_> = Load::all().filter(|load| load.is_s3() && plan.includes(*load)).collect();
    let mut verdict = Verdict::default();
    let mut rows = vec![vec!["quiet".to_owned()]];
    rows.extend(loads.iter().map(|load| vec![format!("`{}`", load.name())]));
    let mut heads = vec!["load"];
    for &kind in kinds {
        heads.extend([kind.title(), "its load"]);
        for (row, cells) in rows.iter_mut().zip(measure(kind, &loads, plan, &mut verdict)) {
            row.extend(cells);
        }
    }
    let mut table = titles(&heads);
    table.extend(rows.iter().map(|cells| row(cells)));
    println!();
    show("neighbours-peers", &table, plan.is_whole() && stores.is_empty());
    verdict
}

/// One store's two columns: a row for the quiet, and one for each load.
fn measure(kind: Kind, loads: &[Load], plan: &Plan, verdict: &mut Verdict) -> Vec<[String; 2]> {
    let mut store = Store::start(kind, plan);
    let quiet = put_in_quiet(&store.lone, Way::S3, plan.quiet_span());
    let quiet_ms = quiet.latency_ms(0.5);
    let mut rows = vec![[format!("{quiet_ms:.2} ms, {:.0} ms", quiet.latency_ms(0.99)), "".into()]];
    println!("{}, quiet: {}", kind.title(), rows[0][0]);
    let mut is_hurt = false;
    for &load in loads {
        if load == Load::PausedAppends && kind != Kind::Berth {
            rows.push(["has no appends".into(), String::new()]);
            continue;
        }
        if is_hurt {
            drop(store);
            store = Store::start(kind, plan);
        }
        store.processes().into_iter().for_each(reset_peak);
        let flood = Flood::prepare(load, store.flooder(load), plan.shrink);
        let window = Window::default();
        let (record, tally) = thread::scope(|scope| {
            let victim = scope.spawn(|| put_alone(&store.lone, Way::S3, &window));
            window.open_during(|| flood.run(plan.span()));
            let tally = flood.tally();
            (victim.join().expect("a victim does not panic"), tally)
        });
        let peak_bytes = highest_peak_bytes(store.processes());
        // A store that is still working off one load would be blamed for it under the next.
        is_hurt = peak_bytes.is_none() || record.latency_ms(1.0) > 1000.0;

        let slowdown = record.latency_ms(0.5) / quiet_ms;
        let mut met =
            format!("{slowdown:.1}x, {:.0} ms, {}", record.latency_ms(0.99), show_peak(peak_bytes));
        if !record.faults.is_empty() {
            met += &format!(", {} failed", record.faults.len());
        }
        let has_run = tally.has_run() || kind != Kind::Berth;
        let did = verdict.judge(&load.name(), tally.to_string(), has_run);
        println!("{}, {}: {met}; {did}", kind.title(), load.name());
        tally.examples.iter().for_each(|example| println!("  the load was {example}"));
        record.faults.iter().take(1).for_each(|fault| println!("  the victim met: {fault}"));
        rows.push([met, did]);
    }
    rows
}

/// A running store, and its lone tenant.
struct Store {
    servers: Servers,
    lone: Tenant,
}

enum Servers {
    Berth(Box<Testbed>),
    Peer(Peer),
}

impl Store {
    fn start(kind: Kind, plan: &Plan) -> Self {
        let script = match kind {
            Kind::Minio => "minio",
            Kind::Seaweedfs => "seaweedfs",
            Kind::Berth => {
                let testbed = Testbed::start(plan);
                let options = LockerOptions::new();
                let lone =
                    create_tenant(&testbed.cluster, LONE_BUCKET, options, Permissions::all());
                return Self { servers: Servers::Berth(testbed.into()), lone };
            }
        };
        let peer = Peer::start(script);
        let lone = peer.tenant(LONE_BUCKET, "peer");
        Self { servers: Servers::Peer(peer), lone }
    }

    fn flooder(&self, load: Load) -> Tenant {
        match &self.servers {
            Servers::Berth(testbed) => testbed.flooder(load),
            Servers::Peer(peer) => peer.tenant(&load.tenant_name(), "other"),
        }
    }

    fn processes(&self) -> Vec<u32> {
        match &self.servers {
            Servers::Berth(testbed) => {
                testbed.servers().map(|server| server.process().id()).collect()
            }
            Servers::Peer(peer) => peer.processes(),
        }
    }
}

/// MinIO or SeaweedFS, as its script runs it.
struct Peer {
    script: String,
    dir: TempDir,
    container: Container,
}

impl Peer {
    fn start(name: &str) -> Self {
        // Whatever else listens there must not get the loads.
        if let Err(error) = TcpListener::bind(PEER_ADDRESS) {
            panic!("{name} needs {PEER_ADDRESS}: {error}");
        }
        let peer = Self {
            script: format!("{SCRIPTS}/{name}"),
            dir: TempDir::with_prefix("berth-peer-").expect("a temporary folder can be made"),
            container: Container::new(name, PEER_MEMORY_BYTES),
        };
        peer.container.run(|| succeed(&mut peer.command("up")));
        peer
    }

    fn command(&self, verb: &str) -> Command {
        let mut command = Command::new(&self.script);
        command.arg(verb).arg(self.dir.path());
        command
    }

    /// A new bucket, and one of the script's two keys.
    fn tenant(&self, bucket: &str, key: &str) -> Tenant {
        let key = AccessKey::new(key, format!("{key}secret"));
        let tenant = Tenant { bucket: bucket.into(), key, gateway: PEER_ADDRESS, native: None };
        let set_up = async {
            let mut s3 = tenant.s3();
            s3.call(Head::new("PUT", &tenant.bucket_path()), &[]).await?;
            // SeaweedFS makes a bucket's volumes during its first PUTs, and while it is new, one of
            // those waits for 15 s.
            for _ in 0..WARMING_PUTS {
                s3.call(Head::new("PUT", &tenant.path("first")), &[7; SMALL_BYTES]).await?;
            }
            s3.call(Head::new("DELETE", &tenant.path("first")), &[]).await
        };
        match block_on(async { tokio::time::timeout(PATIENCE, set_up).await }) {
            Ok(Ok(_)) => tenant,
            Ok(Err(fault)) => panic!("cannot set up the bucket {bucket}: {fault}"),
            Err(_) => panic!("the bucket {bucket} was not set up in {PATIENCE:?}"),
        }
    }

    fn processes(&self) -> Vec<u32> {
        let files = fs::read_dir(self.dir.path().join("run")).expect("the peer has started");
        let id = |file: fs::DirEntry| fs::read_to_string(file.path()).ok()?.trim().parse().ok();
        files.flatten().filter_map(id).collect()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = self.command("down").status();
    }
}
