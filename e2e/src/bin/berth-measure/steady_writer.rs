//! Whether a reserved writer keeps its rate in plain `berth dev`, long after the disk's cache is full.

use std::time::{Duration, Instant};

use berth_client::{Bytes, Client, Config, LockerOptions, Reservation};
use berth_e2e::Setup;
use futures_util::future::join_all;

use crate::block_on;
use crate::report::{publish, row, titles};

const OBJECT_BYTES: usize = 4 << 20;
const FLOODERS: [&str; 2] = ["flood-a", "flood-b"];
/// The target is this part of the reservation, in `SECONDS_PERCENT` of the seconds.
const RATE_PART: f64 = 0.9;
const SECONDS_PERCENT: usize = 99;

/// Gives whether the target was met.
pub fn run(seconds: usize) -> bool {
    let mut table = titles(&[
        "it reserves",
        "beside",
        "its mean",
        "seconds at 90%",
        "its worst second",
        "a disk's rate: measured, guessed, at the end",
    ]);
    let mut is_met = true;
    for (percent, flooders, beside) in [(100, 0, "nothing"), (50, 2, "128 writers")] {
        let cluster = Setup::new().measuring().disk_size("18Gi").start();
        let (reserved, measured, guessed) = block_on(reserve(cluster.config(), percent));
        let each_second = std::thread::scope(|scope| {
            for name in &FLOODERS[..flooders] {
                let config = cluster.config();
                scope.spawn(move || block_on(write(config, name, 64, seconds)));
            }
            block_on(write(cluster.config(), "tenant", 4, seconds))
        });
        let status = block_on(async { cluster.client().await.status().await });
        let learned = status.expect("the leader answers").disks[0].sustained_bytes_per_s;

        let parts: Vec<_> = each_second.iter().map(|bytes| bytes / reserved as f64).collect();
        let met = parts.iter().filter(|part| **part >= RATE_PART).count();
        is_met &= met * 100 >= seconds * SECONDS_PERCENT;
        let rates =
            [measured, guessed, learned.unwrap_or(0)].map(|rate| (rate / 1_000_000).to_string());
        table.push(row(&[
            format!("{} MB/s, {percent}% of what can be", reserved / 1_000_000),
            beside.into(),
            format!("{:.0}%", 100.0 * parts.iter().sum::<f64>() / seconds as f64),
            format!("{met}/{seconds}"),
            format!("{:.0}%", 100.0 * parts.iter().copied().fold(f64::MAX, f64::min)),
            format!("{} MB/s", rates.join(", ")),
        ]));
        eprintln!("its part of the reservation in each second: {parts:.2?}");
    }
    publish("steady-writer", &table);
    is_met
}

/// Makes the lockers. Gives the rate that is reserved, and a disk's measured and guessed rates.
async fn reserve(config: Config, percent: u64) -> (u64, u64, u64) {
    let client = Client::connect(config).await.expect("the admin connects");
    let status = client.status().await.expect("the leader answers");
    let reserved = status.reservable_bytes_per_s * percent / 100;
    let options = LockerOptions::new().reservation(Some(Reservation::Bandwidth(reserved)));
    client.create_locker("tenant", options).await.expect("the reservation fits");
    for name in FLOODERS {
        client.create_locker(name, LockerOptions::new()).await.expect("a locker can be made");
    }
    // The disks hear of it with their next heartbeat.
    tokio::time::sleep(Duration::from_secs(1)).await;
    let disk = &status.disks[0];
    let measured = disk.speed.map_or(0, |speed| speed.write_bytes_per_s);
    (reserved, measured, disk.sustained_bytes_per_s.unwrap_or(0))
}

/// Has each client replace an object of its own again and again, so that the disks do not fill.
/// Gives the bytes that were answered in each second.
async fn write(config: Config, locker: &str, clients: usize, seconds: usize) -> Vec<f64> {
    let client = Client::connect(config).await.expect("the admin connects");
    let bytes = Bytes::from(vec![7; OBJECT_BYTES]);
    let began = Instant::now();
    let writer = async |number: usize| {
        let object = client.locker(locker).object(number.to_string());
        let mut ends = Vec::new();
        while (began.elapsed().as_secs() as usize) < seconds {
            match object.put(bytes.clone()).await {
                Ok(_) => ends.push(began.elapsed().as_secs() as usize),
                Err(error) => eprintln!("a put to {locker} failed: {error}"),
            }
        }
        ends
    };
    let mut each_second = vec![0.0; seconds];
    for second in join_all((0..clients).map(writer)).await.concat() {
        if let Some(bytes) = each_second.get_mut(second) {
            *bytes += OBJECT_BYTES as f64;
        }
    }
    each_second
}
