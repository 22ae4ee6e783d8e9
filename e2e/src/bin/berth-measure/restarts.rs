//! How long requests stall when the leader is stopped, beside how long when it is killed or left
//! alone.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use berth_client::{Client, LockerOptions, Object};
use berth_e2e::{Cluster, Setup, Signal, until};
use tokio::time::sleep;

use crate::median;
use crate::report::{publish, row, titles};

const CLIENTS: usize = 32;
const ROUNDS: usize = 10;

pub async fn run() {
    let mut cluster = Setup::new().metadata(3).disk_size("2Gi").start();
    let client = cluster.client().await;
    client.create_locker("restarts", LockerOptions::new()).await.expect("a locker is made");
    let events =
        [("nothing", None), ("SIGTERM", Some(Signal::TERM)), ("SIGKILL", Some(Signal::KILL))];
    let mut stalls = events.map(|_| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, signal), stalls) in events.iter().zip(&mut stalls) {
            stalls.push(longest_stall_ms(&mut cluster, &client, *signal).await);
        }
    }
    let mut table = titles(&["the leader gets", "slowest request: median round", "worst round"]);
    for ((name, _), stalls) in events.iter().zip(stalls) {
        let worst = stalls.iter().copied().fold(0.0, f64::max);
        table.push(row(&[
            name.to_string(),
            format!("{:.0} ms", median(stalls)),
            format!("{worst:.0} ms"),
        ]));
    }
    publish("restarts", &table);
}

/// Puts and gets until `done`, and gives the longest that one request took.
async fn work(object: Object, done: Arc<AtomicBool>) -> Duration {
    let mut longest = Duration::ZERO;
    while !done.load(Relaxed) {
        let began = Instant::now();
        object.put(vec![7; 4096]).await.expect("no put fails");
        let written = Instant::now();
        object.get().await.expect("no get fails");
        longest = longest.max(written - began).max(written.elapsed());
    }
    longest
}

async fn longest_stall_ms(cluster: &mut Cluster, client: &Client, signal: Option<Signal>) -> f64 {
    let members = async || client.status().await.expect("the status is read").members;
    until("all members are up", async || members().await.iter().all(|member| member.up)).await;
    let leader = members().await.into_iter().find(|member| member.leader).expect("one leads");
    let leader = cluster.metadata.iter_mut().find(|server| server.address() == leader.address);
    let leader = leader.expect("the leader is one of ours");

    let done = Arc::new(AtomicBool::new(false));
    let object = |number| client.locker("restarts").object(format!("{number}"));
    let workers: Vec<_> =
        (0..CLIENTS).map(|n| tokio::spawn(work(object(n), done.clone()))).collect();
    sleep(Duration::from_secs(1)).await;
    signal.inspect(|signal| leader.process().signal(*signal));
    sleep(Duration::from_secs(2)).await;
    done.store(true, Relaxed);
    let mut longest = Duration::ZERO;
    for worker in workers {
        longest = longest.max(worker.await.expect("a client ends well"));
    }
    if signal.is_some() {
        leader.wait();
        leader.start();
    }
    longest.as_secs_f64() * 1e3
}
