//! Stored data follows a change of scheme, and a lifecycle transition, while it is in use.

use std::cell::Cell;
use std::time::Duration;

use berth_client::{LifecycleRule, Locker, LockerOptions, StorageClass, Tier, Transition, When};
use berth_e2e::until;

use super::{
    Objects, PIECE, assert_prints, berth, coded, create_locker, fill, held_on, start,
    three_nodes_of_two_disks, until_held, verify,
};
use crate::fixture::{assert_same, noise, short_lived, until_disks_up, until_empty};

const PIECES: u64 = 16;
/// The writer replaces only these first objects, so that the others have to be converted.
const BUSY_PIECES: usize = 4;
/// Keeps a fast machine from filling the disks with what has yet to be freed.
const PAUSE: Duration = Duration::from_millis(50);

/// Reads and replaces objects until `work` has ended. Not one request may fail.
async fn under_traffic(locker: &Locker, objects: &mut Objects, work: impl Future<Output = ()>) {
    let has_ended = Cell::new(false);
    let traffic = async {
        for round in (0..).take_while(|_| !has_ended.get()) {
            let (name, bytes) = &mut objects[round % BUSY_PIECES];
            *bytes = noise(u64::from_le_bytes(*bytes.first_chunk().unwrap()), PIECE);
            locker.object(&*name).put(bytes.clone()).await.unwrap();
            verify(locker, &objects[round % objects.len()..][..1]).await;
            tokio::time::sleep(PAUSE).await;
        }
    };
    let work = async {
        work.await;
        has_ended.set(true);
    };
    tokio::join!(traffic, work);
}

async fn until_converting(locker: &Locker, wanted: u64) {
    let is_shown = async || locker.info().await.unwrap().converting_bytes == Some(wanted);
    until(&format!("{wanted} bytes are left to convert"), is_shown).await;
}

#[tokio::test]
async fn a_locker_in_use_goes_from_replicas_through_two_schemes_and_back_and_leaks_nothing() {
    let (mut cluster, client, locker) =
        start(three_nodes_of_two_disks(), LockerOptions::new()).await;
    let mut objects = fill(&locker, 0..PIECES).await;
    until_held(&client, 3 * PIECES).await;

    // Nothing is converted while some shards would have no disk, so the progress stands still.
    cluster.osds[0].kill();
    until_disks_up(&client, 4).await;
    berth(&cluster, "locker update data --erasure 4+2");
    until_converting(&locker, PIECES * PIECE as u64).await;
    assert_prints(&cluster, "locker show data", "8 MiB left, 0% done");
    assert_prints(&cluster, "status", "8 MiB of data is yet to be stored as its locker asks");
    cluster.osds[0].spawn();

    for (scheme, held, raw) in [("4+2", 6, 1.5), ("2+1", 3, 1.5), ("2+2", 4, 2.0), ("none", 3, 3.0)]
    {
        let options = match scheme {
            "none" => LockerOptions::new().erasure(None).replicas(3),
            _ => coded(scheme),
        };
        let convert = async {
            client.update_locker("data", options).await.unwrap();
            until_converting(&locker, 0).await;
        };
        under_traffic(&locker, &mut objects, convert).await;
        until_held(&client, held * PIECES).await;
        verify(&locker, &objects).await;
        assert_prints(&cluster, "status", &format!("{raw:.2}x what is stored"));
    }

    // Both forms are freed if an object goes while it is being converted.
    client.update_locker("data", coded("4+2")).await.unwrap();
    for (name, _) in &objects {
        locker.object(name).delete().await.unwrap();
        tokio::time::sleep(PAUSE).await;
    }
    until_empty(&client).await;
    until_held(&client, 0).await;
}

#[tokio::test]
async fn a_long_read_ends_with_its_own_bytes_after_an_offset_write_and_a_conversion() {
    let setup = three_nodes_of_two_disks().env("BERTH_CAPABILITY_TTL", "3s");
    let (_cluster, client, locker) = start(setup, coded("4+2")).await;
    let old = noise(1, 4 * PIECE);
    let patch = noise(2, 2 * PIECE);
    let mut readers = Vec::new();
    for name in ["untouched", "patched"] {
        locker.object(name).put(old.clone()).await.unwrap();
        readers.push((name, locker.object(name).open(..).await.unwrap()));
    }
    locker.object("patched").write_at(100, patch.clone()).await.unwrap();
    client.update_locker("data", coded("2+1")).await.unwrap();
    until_converting(&locker, 0).await;

    // Once a piece that was deleted later has been freed, so has all that no read holds.
    let witness = create_locker(&client, "witness", coded("2+1").quota_bytes(Some(1 << 30))).await;
    fill(&witness, 0..1).await;
    witness.object("0").delete().await.unwrap();
    let is_freed = async || witness.info().await.unwrap().overhead_bytes < Some(PIECE as u64);
    until("a deleted piece is freed", is_freed).await;

    for (name, reader) in readers {
        assert_same(&reader.into_bytes().await.expect(name), &old, name);
    }
    let patched = [&old[..100], &patch, &old[100 + patch.len()..]].concat();
    verify(&locker, &[("patched".into(), patched.into())]).await;
    for name in ["untouched", "patched"] {
        locker.object(name).delete().await.unwrap();
    }
    until_empty(&client).await;
}

#[tokio::test]
async fn a_transition_codes_old_objects_on_slow_disks_and_leaves_the_others_replicated() {
    let setup = short_lived().osds(2).env("BERTH_TIER", "ssd").env("BERTH_LIFECYCLE_DAY", "1s");
    let on_ssd = LockerOptions::new().replicas(2).tier(Some(Tier::Ssd));
    let (mut cluster, client, locker) = start(setup, on_ssd).await;
    (0..3).for_each(|_| cluster.add_osd(&["--tier", "hdd"]).spawn());
    until_disks_up(&client, 5).await;
    berth(&cluster, "locker update data --cold-erasure 2+1");
    assert_prints(&cluster, "locker show data", "none, and 2+1 after a transition");
    let hot = fill(&locker, 0..2).await;
    let cold = fill(&locker, 90..96).await;

    let mut rule = LifecycleRule::new("to hdd");
    rule.filter.prefix = "9".into();
    rule.transitions.push(Transition::new(When::Days(1), StorageClass::GlacierIr));
    locker.set_lifecycle(vec![rule]).await.unwrap();
    for (node, held) in [("osd-0", 2), ("osd-1", 2), ("osd-2", 6), ("osd-3", 6), ("osd-4", 6)] {
        until(&format!("{node} holds {held}"), async || held_on(&client, node).await == held).await;
    }
    until_held(&client, 2 * 2 + 6 * 3).await;
    assert_prints(&cluster, "status", "6.5 MiB, 1.62x what is stored");
    verify(&locker, &hot).await;

    cluster.osds[..3].iter_mut().for_each(|osd| osd.kill());
    verify(&locker, &cold).await;
}
