//! The load on a cluster whose servers are being replaced: this build's library, the released CLI,
//! and S3. Not one request may fail.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use berth_client::{Bytes, Locker};
use berth_e2e::{Cluster, Server, s3, until};
use parking_lot::Mutex;

use crate::fixture::{assert_same, noise};
use crate::load::Load;

/// Leaves the two cores to the servers, whose restarts are what takes the time.
const PAUSE: Duration = Duration::from_millis(50);

pub struct Traffic {
    locker: Locker,
    native: Load,
    /// Held during each round of S3, so that a gateway is idle once it has been taken out of here.
    gateway: Arc<Mutex<SocketAddr>>,
    loops: [Loop; 2],
}

/// A thread that writes numbered objects, and reads each back.
struct Loop {
    prefix: &'static str,
    rounds: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    thread: JoinHandle<()>,
}

fn content(round: u64) -> Bytes {
    noise(round, 1 + round as usize * 997 % 20_000)
}

impl Loop {
    /// `round_trip` stores the bytes under the name, and gives what it then reads there.
    fn start(
        prefix: &'static str,
        mut round_trip: impl FnMut(&str, &[u8]) -> Vec<u8> + Send + 'static,
    ) -> Self {
        let rounds = Arc::new(AtomicU64::new(0));
        let stop = Arc::new(AtomicBool::new(false));
        let thread = thread::spawn({
            let (rounds, stop) = (rounds.clone(), stop.clone());
            move || {
                while !stop.load(Relaxed) {
                    let round = rounds.load(Relaxed);
                    let name = format!("{prefix}/{round}");
                    assert_same(&round_trip(&name, &content(round)), &content(round), &name);
                    rounds.fetch_add(1, Relaxed);
                    thread::sleep(PAUSE);
                }
            }
        });
        Self { prefix, rounds, stop, thread }
    }

    async fn advance(&self) {
        let goal = self.rounds.load(Relaxed) + 2;
        let advanced = async || {
            assert!(!self.thread.is_finished(), "a request by {} failed", self.prefix);
            self.rounds.load(Relaxed) >= goal
        };
        until(&format!("{} goes on", self.prefix), advanced).await;
    }

    async fn verify(self, locker: &Locker) {
        self.stop.store(true, Relaxed);
        self.thread.join().expect("no request fails");
        for round in 0..self.rounds.load(Relaxed) {
            let object = locker.object(format!("{}/{round}", self.prefix));
            assert_same(&object.get().await.unwrap(), &content(round), object.name());
        }
    }
}

impl Traffic {
    /// In the locker `data`, with the CLI that `cluster` has now.
    pub fn start(cluster: &Cluster, locker: &Locker) -> Self {
        let gateway = Arc::new(Mutex::new(cluster.gateways[0].address().parse().unwrap()));
        let by_s3 = Loop::start("s3", {
            let (gateway, key) = (gateway.clone(), cluster.s3_key());
            move |name, bytes| {
                let address = gateway.lock();
                let mut connection = s3::Connection::open(*address, key.clone()).unwrap();
                connection.call("PUT", &format!("/data/{name}"), bytes).unwrap();
                connection.call("GET", &format!("/data/{name}"), &[]).unwrap().to_vec()
            }
        });
        let (template, file) = (cluster.cli(&[]), cluster.scratch().join("to-put"));
        let by_cli = Loop::start("cli", move |name, bytes| {
            let run = |arguments: &[&str]| {
                let variables =
                    template.get_envs().filter_map(|(name, value)| Some((name, value?)));
                let mut command = Command::new(template.get_program());
                let output = command.env_clear().envs(variables).args(arguments).output().unwrap();
                assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
                output.stdout
            };
            std::fs::write(&file, bytes).unwrap();
            run(&["put", file.to_str().unwrap(), &format!("data/{name}")]);
            run(&["get", &format!("data/{name}"), "-"])
        });
        Self {
            locker: locker.clone(),
            native: Load::start(locker),
            gateway,
            loops: [by_s3, by_cli],
        }
    }

    /// Sends S3 to this gateway from now on, as a load balancer would.
    pub fn use_gateway(&self, gateway: &Server) {
        *self.gateway.lock() = gateway.address().parse().unwrap();
    }

    /// Waits until each kind of client has had requests answered that began after now.
    pub async fn advance(&self) {
        self.native.advance(20).await;
        for one in &self.loops {
            one.advance().await;
        }
    }

    /// Ends the load, and reads back all that it was promised.
    pub async fn verify(self) {
        self.native.finish().await.verify(&self.locker).await;
        for one in self.loops {
            one.verify(&self.locker).await;
        }
    }
}
