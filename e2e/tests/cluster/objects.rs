//! Whole objects: names, ranges, listings, conditions and long reads.

use berth_client::{Attributes, Condition, ErrorKind, Object, ObjectReader, Result};
use berth_e2e::Setup;
use futures_util::future::join_all;

use crate::fixture::{STRIPE, assert_same, names, noise, refusal, start};

#[tokio::test]
async fn objects_of_each_size_around_a_block_and_a_stripe_read_back() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    for len in
        [0, 1, 4095, 4096, 4097, STRIPE - 1, STRIPE, STRIPE + 1, 16 * STRIPE, 40 * STRIPE + 5]
    {
        let bytes = noise(len as u64, len);
        let whole = locker.object("whole");
        let streamed = locker.object("streamed");
        whole.put(bytes.clone()).await.unwrap();
        streamed.put_from(&bytes[..], Attributes::new()).await.unwrap();
        for object in [whole, streamed] {
            assert_eq!(object.stat().await.unwrap().size, len as u64);
            assert_same(&object.get().await.unwrap(), &bytes, object.name());
        }
    }
    locker.object("whole").delete().await.unwrap();
    assert_eq!(refusal(locker.object("whole").get().await), ErrorKind::NotFound);
    assert_eq!(refusal(locker.object("whole").delete().await), ErrorKind::NotFound);
}

#[tokio::test]
async fn any_name_of_up_to_1024_bytes_is_kept_as_it_is() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let odd =
        ["a b", " ", "/", "//", "a//b", "a/b", "a/b/", "..", "../a", "a/../b", ".", "\0", "\n"];
    let mut all: Vec<String> = odd.map(Into::into).into();
    all.extend(["é", "e\u{301}", "żółw/名前/🦀", "\u{10ffff}"].map(Into::into));
    all.extend(["x".repeat(1024), "é".repeat(512)]);
    for name in &all {
        locker.object(name).put(name.clone()).await.unwrap();
    }
    for name in &all {
        assert_eq!(locker.object(name).get().await.unwrap(), name);
    }
    for name in [String::new(), "x".repeat(1025), "é".repeat(513)] {
        assert_eq!(refusal(locker.object(&name).put("x").await), ErrorKind::Invalid);
        assert_eq!(refusal(locker.object(&name).get_or_create().await), ErrorKind::Invalid);
    }
    all.sort();
    assert_eq!(names(locker.objects("")).await, all);
}

#[tokio::test]
async fn a_range_gives_its_bytes_and_is_cut_to_the_object() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let object = locker.object("a");
    let size = 3 * STRIPE + 100;
    let bytes = noise(1, size);
    object.put(bytes.clone()).await.unwrap();
    let edges = [0, 1, 4095, 4096, STRIPE - 1, STRIPE, STRIPE + 1, 3 * STRIPE, size, size + 9];
    for (index, start) in edges.into_iter().enumerate() {
        for end in edges[index..].iter().copied() {
            let found = object.read(start as u64..end as u64).await.unwrap();
            assert_same(&found, &bytes[start.min(size)..end.min(size)], &format!("{start}..{end}"));
        }
    }
    assert_eq!(object.read(5..=5).await.unwrap(), bytes[5..=5]);
}

#[tokio::test]
async fn a_listing_by_prefix_is_the_same_at_any_page_size() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let inside: Vec<_> = (0..1010).map(|n| format!("logs/{n:04}")).collect();
    let outside = ["log", "logs", "logs.", "logs0", "m"].map(String::from);
    let create = async |name| locker.object(name).get_or_create().await.unwrap();
    join_all(inside.iter().chain(&outside).map(create)).await;
    for page_size in [7, 505, 1000] {
        assert_eq!(names(locker.objects("logs/").page_size(page_size)).await, inside);
    }
    assert_eq!(locker.objects("").next_page().await.unwrap().unwrap().len(), 1000);
    assert_eq!(
        names(locker.objects_after("logs/", "logs/0999").page_size(1)).await,
        inside[1000..]
    );
    assert!(names(locker.objects_after("logs/", "m")).await.is_empty());
    assert!(names(locker.objects("nothing")).await.is_empty());
}

/// The index of the one racer that won.
fn sole_winner<T>(outcomes: &[Result<T>], lost: ErrorKind) -> usize {
    let losers = outcomes.iter().filter(|o| o.as_ref().is_err_and(|error| error.kind() == lost));
    assert_eq!(losers.count(), outcomes.len() - 1);
    outcomes.iter().position(Result::is_ok).unwrap()
}

#[tokio::test]
async fn of_racing_conditional_puts_exactly_one_is_made() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let clients = join_all((0..8).map(|_| cluster.client())).await;
    let object = locker.object("prize");
    let mut condition = Condition::Absent;
    let mut lost = ErrorKind::AlreadyExists;
    for round in 0..5 {
        let entry = |racer: usize| noise(round * 100 + racer as u64, STRIPE + 1);
        let race = clients.iter().enumerate().map(async |(racer, client)| {
            client.locker("data").object("prize").only_if(condition).put(entry(racer)).await
        });
        let winner = sole_winner(&join_all(race).await, lost);
        assert_same(&object.get().await.unwrap(), &entry(winner), "the winner's bytes");
        condition = Condition::Version(object.stat().await.unwrap().version);
        lost = ErrorKind::VersionMismatch;
    }
    object.delete().await.unwrap();
    object.put("a namesake").await.unwrap();
    assert_eq!(refusal(object.only_if(condition).delete().await), ErrorKind::VersionMismatch);
}

#[tokio::test]
async fn of_racing_get_or_creates_one_creates_and_all_get_the_same() {
    let (cluster, _, _) = start(Setup::new()).await;
    let lockers = join_all((0..8).map(async |_| cluster.client().await.locker("data"))).await;
    fn check<T: PartialEq + std::fmt::Debug>(outcomes: Vec<Result<(T, bool)>>) {
        let (found, created): (Vec<T>, Vec<bool>) =
            outcomes.into_iter().map(Result::unwrap).unzip();
        assert_eq!(created.iter().filter(|created| **created).count(), 1);
        assert!(found.iter().all(|info| *info == found[0]), "{found:?}");
    }
    for name in ["a", "b", "c"] {
        let racers = || lockers.iter();
        check(join_all(racers().map(async |l| l.object(name).get_or_create().await)).await);
        check(join_all(racers().map(async |l| l.list(name).get_or_create().await)).await);
        check(join_all(racers().map(async |l| l.map(name).get_or_create().await)).await);
    }
}

/// More extents than one lookup returns, so that a reader must ask again on its way.
const LONG: usize = 300 * STRIPE;

async fn begin_long_read(object: &Object) -> (ObjectReader, Vec<u8>) {
    object.put(noise(1, LONG)).await.unwrap();
    let mut reader = object.open(..).await.unwrap();
    let first = reader.next_bytes().await.unwrap().unwrap();
    (reader, first.into())
}

#[tokio::test]
async fn a_long_read_goes_on_with_the_old_bytes_across_a_replace() {
    let (_cluster, _, locker) = start(Setup::new().osds(2)).await;
    let object = locker.object("long");
    let (mut reader, mut read) = begin_long_read(&object).await;
    object.put(noise(2, LONG)).await.unwrap();
    reader.copy_to(&mut read).await.unwrap();
    assert_same(&read, &noise(1, LONG), "the old version");
    assert_same(&object.get().await.unwrap(), &noise(2, LONG), "the new version");
}

#[tokio::test]
async fn a_long_read_whose_bytes_are_gone_fails_and_never_mixes_versions() {
    let (_cluster, _, locker) = start(Setup::new().osds(2).disk_size("96Mi")).await;
    let object = locker.object("long");
    let (mut reader, mut read) = begin_long_read(&object).await;
    // One write that replaces this many extents keeps none of them for reads.
    object.write_at(0, noise(2, LONG)).await.unwrap();
    assert_eq!(refusal(reader.copy_to(&mut read).await), ErrorKind::Changed);
    assert_same(&read, &noise(1, LONG)[..read.len()], "what came before the error");
}
