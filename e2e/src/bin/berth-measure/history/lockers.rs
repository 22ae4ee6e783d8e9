//! Takes snapshots of a large locker, clones it, and lists the clone among old versions.

use std::cell::Cell;
use std::time::Instant;

use berth_client::{Client, Locker, LockerOptions, Result, Versioning};
use berth_e2e::Cluster;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{Figures, Plan, Times, disk_bytes};
use crate::report::count;

const SNAPSHOT_MAX_MS: f64 = 50.0;
const CLONED_MIN_PER_S: f64 = 10_000.0;
/// A page among old versions may take this many times as long as another, which allows for noise.
const PAGE_MAX_RATIO: f64 = 1.2;

const SMALL_LOCKER_OBJECTS: u64 = 10;
const PAGE_OBJECTS: u64 = 1000;
const ROUNDS: usize = 51;
const FILLERS: usize = 256;
const LARGE_PRIME: u64 = 2_654_435_761;
/// What a small object takes on the disk, with some to spare.
const OBJECT_DISK_BYTES: u64 = 5 << 10;

fn name(number: u64) -> String {
    format!("objects/{number:09}")
}

pub async fn run(plan: &Plan, figures: &mut Figures) -> Result<()> {
    let cluster = plan.start(plan.objects * OBJECT_DISK_BYTES);
    let client = cluster.client().await;
    let small = filled(&client, "small", SMALL_LOCKER_OBJECTS).await?;
    snapshots(&small, SMALL_LOCKER_OBJECTS, figures).await?;
    let large = filled(&client, "large", plan.objects).await?;
    snapshots(&large, plan.objects, figures).await?;

    let clone = clone(&cluster, &client, &small, plan.objects, figures).await?;
    client.update_locker("clone", LockerOptions::new().versioning(Versioning::On)).await?;
    // Deletes leave the store's pages emptier, which slows a listing a little. So both get them.
    thin_out(&large, plan.objects).await?;
    thin_out(&clone, plan.objects).await?;
    listings(&large, &clone, figures).await
}

/// Each object has a piece of its own that is not shared yet, and the names are written in no order.
/// That is the most work for a clone.
async fn filled(client: &Client, locker: &str, objects: u64) -> Result<Locker> {
    client.create_locker(locker, LockerOptions::new()).await?;
    let locker = client.locker(locker);
    let put = async |number| locker.object(name(number)).put("some bytes").await.map(drop);
    for_each((0..objects).map(|index| index * LARGE_PRIME % objects), put).await?;
    Ok(locker)
}

async fn for_each(
    numbers: impl Iterator<Item = u64>,
    call: impl AsyncFn(u64) -> Result<()>,
) -> Result<()> {
    stream::iter(numbers).map(|number| call(number)).buffer_unordered(FILLERS).try_collect().await
}

async fn snapshots(locker: &Locker, objects: u64, figures: &mut Figures) -> Result<()> {
    let mut times = Times::default();
    for round in 0..ROUNDS {
        let snapshot = times.take(locker.create_snapshot(&format!("round-{round}"))).await?;
        assert_eq!(snapshot.objects, objects);
    }
    for snapshot in locker.snapshots().collect().await? {
        locker.delete_snapshot(&snapshot.name).await?;
    }
    let subject = format!("a snapshot of {} objects", count(objects as f64));
    figures.judge(&subject, times.show(), times.median() < SNAPSHOT_MAX_MS);
    Ok(())
}

/// Clones the large locker, while a neighbour commits one change at a time. Its puts are empty, so
/// they wait only for the leader and take no space.
async fn clone(
    cluster: &Cluster,
    client: &Client,
    neighbour: &Locker,
    objects: u64,
    figures: &mut Figures,
) -> Result<Locker> {
    let probe = neighbour.object("probe");
    let mut alone = Times::default();
    for _ in 0..10 * ROUNDS {
        alone.take(probe.put("")).await?;
    }

    let before = disk_bytes(cluster).await;
    let is_done = Cell::new(false);
    let cloning = async {
        let started = Instant::now();
        let info = client.clone_locker("large", "clone", LockerOptions::new()).await?;
        is_done.set(true);
        assert_eq!(info.objects, objects);
        Ok(objects as f64 / started.elapsed().as_secs_f64())
    };
    let mut beside = Times::default();
    let probing = async {
        while !is_done.get() {
            beside.take(probe.put("")).await?;
        }
        Result::Ok(())
    };
    let (rate, ()) = tokio::try_join!(cloning, probing)?;

    let subject = format!("a clone of {} objects", count(objects as f64));
    figures.judge(&subject, format!("{} objects/s", count(rate)), rate >= CLONED_MIN_PER_S);
    figures.judge_space("the clone", before, disk_bytes(cluster).await);
    let commits = format!("{}, {}", alone.show(), beside.show());
    figures.add("a neighbour's commit, before and during the clone", commits);
    Ok(client.locker("clone"))
}

/// Deletes the first half of the objects, but for one page of them that is spread among the others.
async fn thin_out(locker: &Locker, objects: u64) -> Result<()> {
    let stride = objects / 2 / PAGE_OBJECTS + 1;
    let doomed = (0..stride * PAGE_OBJECTS).filter(|number| number % stride != 0);
    for_each(doomed, async |number| locker.object(name(number)).delete().await).await
}

async fn listings(plain: &Locker, versioned: &Locker, figures: &mut Figures) -> Result<()> {
    let mut without = Times::default();
    let mut among = Times::default();
    for _ in 0..4 * ROUNDS {
        for (locker, times) in [(plain, &mut without), (versioned, &mut among)] {
            let page = times.take(locker.objects("").next_page()).await?;
            assert_eq!(page.unwrap_or_default().len() as u64, PAGE_OBJECTS);
        }
    }
    figures.add("a page of 1,000 objects, between which others were deleted", without.show());
    let past = versioned.info().await?.history.unwrap_or_default().old_versions;
    let subject = format!("the same among {} old versions and markers", count(past as f64));
    figures.judge(&subject, among.show(), among.median() <= PAGE_MAX_RATIO * without.median());
    Ok(())
}
