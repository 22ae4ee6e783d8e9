//! What clients see when one disk of five turns slow, and when its node keeps stalling.

use std::cell::Cell;
use std::ops::Range;
use std::time::{Duration, Instant};

use berth_client::{Bytes, Client, Locker, LockerOptions};
use berth_e2e::{LoopDevices, Setup, Signal, Throttle};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::report::{publish, row, titles};

const DISKS: u16 = 5;
const CLIENTS: u64 = 4;
const OBJECTS: u64 = 500;
static BYTES: [u8; 64 << 10] = [7; 64 << 10];
/// After this much of the trouble, the p99 must be back within `TARGET` times the healthy one.
const SETTLE: Duration = Duration::from_secs(10);
const TARGET: f64 = 3.0;
const STALL: Duration = Duration::from_secs(2);
const BETWEEN_STALLS: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Trouble {
    SlowDisk,
    StallingNode,
}

/// When a request was sent, and how long it took.
type Timed = (Instant, Duration);

struct Trial {
    /// The PUTs, and then the GETs.
    requests: [Vec<Timed>; 2],
    healthy: Range<Instant>,
    troubled: Range<Instant>,
    named_after: Option<Duration>,
    used_again_after: Duration,
}

/// Times `seconds` of health, and as long again once the trouble has settled. Gives whether the
/// target was met.
pub async fn run(seconds: u64) -> bool {
    let columns = [
        "trouble",
        "p99 of",
        "healthy",
        "first 10 s",
        "after",
        "slowest: first 10 s, after",
        "named",
        "used again",
    ];
    let mut table = titles(&columns);
    let mut is_met = true;
    for (trouble, name) in [
        (Trouble::SlowDisk, "a disk at 4 requests a second"),
        (Trouble::StallingNode, "a node stopped for 2 s in every 4"),
    ] {
        let trial = trial(trouble, Duration::from_secs(seconds)).await;
        let named = trial.named_after.map_or("never".into(), show_seconds);
        let used_again = show_seconds(trial.used_again_after);
        let settled = trial.troubled.start + SETTLE;
        let spans = [trial.healthy, trial.troubled.start..settled, settled..trial.troubled.end];
        for (operation, requests) in ["PUT", "GET"].into_iter().zip(&trial.requests) {
            let [(healthy, _), (first, first_slowest), (after, slowest)] =
                spans.each_ref().map(|span| p99_and_slowest_ms(requests, span));
            is_met &= after <= TARGET * healthy;
            table.push(row(&[
                name,
                operation,
                &format!("{healthy:.1} ms"),
                &format!("{first:.1} ms"),
                &format!("{after:.1} ms, {:.1}x", after / healthy),
                &format!("{first_slowest:.0} ms, {slowest:.0} ms"),
                &named,
                &used_again,
            ]));
        }
    }
    publish("slow-disk", &table);
    is_met
}

fn show_seconds(time: Duration) -> String {
    format!("after {:.1} s", time.as_secs_f64())
}

/// Sums up the requests that were under way at some time in `span`. A client that waits sends no
/// more, so a short stall shows only in the slowest.
fn p99_and_slowest_ms(requests: &[Timed], span: &Range<Instant>) -> (f64, f64) {
    let within =
        requests.iter().filter(|(sent, took)| *sent < span.end && *sent + *took > span.start);
    let mut times: Vec<_> = within.map(|(_, took)| *took).collect();
    times.sort();
    let ms = |rank: usize| times[rank].as_secs_f64() * 1e3;
    (ms(times.len() * 99 / 100), ms(times.len() - 1))
}

async fn trial(trouble: Trouble, span: Duration) -> Trial {
    let devices = LoopDevices::new(DISKS.into(), 4 << 30).expect("throttled disks need root");
    let cluster =
        Setup::new().measuring().osds(DISKS).devices(&devices.paths).disk_size("4Gi").start();
    let victim = cluster.osds[0].process();
    devices.hold(victim.id());
    let client = cluster.client().await;
    client.create_locker("data", LockerOptions::new()).await.expect("a locker can be made");
    let locker = client.locker("data");
    for number in 0..OBJECTS {
        put(&locker, "old", number).await;
    }

    let is_over = Cell::new(false);
    let puts = keep_busy(&is_over, async |number| put(&locker, "new", number).await);
    // These objects were written in health, so the victim has a copy of most.
    let gets = keep_busy(&is_over, async |number| {
        locker.object(format!("old/{}", number % OBJECTS)).get().await.expect("a get succeeds");
    });
    let script = async {
        let healthy_from = Instant::now();
        sleep(span).await;
        let began = Instant::now();
        let cause_trouble = async {
            match trouble {
                Trouble::SlowDisk => {
                    devices.throttle(0, Throttle { requests_per_s: 4, ..Throttle::default() });
                    sleep(SETTLE + span).await;
                    devices.throttle(0, Throttle::default());
                }
                Trouble::StallingNode => {
                    while began.elapsed() < SETTLE + span {
                        victim.signal(Signal::STOP);
                        sleep(STALL).await;
                        victim.signal(Signal::CONT);
                        sleep(BETWEEN_STALLS).await;
                    }
                }
            }
        };
        let named = tokio::time::timeout(SETTLE + span, time_until_slow_is(&client, true));
        let ((), named_after) = tokio::join!(cause_trouble, named);
        let ended = Instant::now();
        let used_again_after = time_until_slow_is(&client, false).await;
        is_over.set(true);
        (healthy_from..began, began..ended, named_after.ok(), used_again_after)
    };
    let (puts, gets, (healthy, troubled, named_after, used_again_after)) =
        tokio::join!(puts, gets, script);
    Trial { requests: [puts, gets], healthy, troubled, named_after, used_again_after }
}

async fn put(locker: &Locker, folder: &str, number: u64) {
    let object = locker.object(format!("{folder}/{}", number % OBJECTS));
    object.put(Bytes::from_static(&BYTES)).await.expect("a put succeeds");
}

/// Keeps `CLIENTS` requests in flight, each with a number of its own, and times them.
async fn keep_busy(is_over: &Cell<bool>, request: impl AsyncFn(u64)) -> Vec<Timed> {
    let client = async |first: u64| {
        let mut timed = Vec::new();
        while !is_over.get() {
            let sent = Instant::now();
            request(first + timed.len() as u64 * CLIENTS).await;
            timed.push((sent, sent.elapsed()));
        }
        timed
    };
    join_all((0..CLIENTS).map(client)).await.concat()
}

async fn time_until_slow_is(client: &Client, wanted: bool) -> Duration {
    let began = Instant::now();
    while client.status().await.expect("the leader answers").disks[0].slow != wanted {
        sleep(Duration::from_millis(100)).await;
    }
    began.elapsed()
}
