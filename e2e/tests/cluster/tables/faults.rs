use berth_client::{ErrorKind, Safety};
use berth_e2e::{Setup, until};

use super::*;
use crate::corruption::flip;
use crate::fixture::{refusal, scrub, start, until_disks_up, until_safety};

/// The first bytes of a block that holds only `noise`, in the first row group of a CSM table.
async fn block_of_noise(locker: &Locker) -> Vec<u8> {
    let raw =
        locker.object("t").open_with(1000..1001, berth_client::ReadOptions::new().raw()).await;
    raw.unwrap().into_bytes().await.unwrap()[2 * 4096..3 * 4096].to_vec()
}

#[tokio::test]
async fn a_scan_goes_around_a_flipped_bit_and_has_the_copy_mended() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let table = create(&locker, "t", TableLayout::Csm, &records(0..3000)).await;
    let block = block_of_noise(&locker).await;
    cluster.osds[..2].iter().for_each(|osd| flip(osd, [&block[..]]));
    let series = "berth_osd_request_seconds_count{operation=\"repair\"}";
    let mended = async || {
        assert!(all(&open(&table).await).await.unwrap() == records(0..3000));
        cluster.osds.iter().filter_map(|osd| osd.metric(series)).sum::<f64>() >= 2.0
    };
    until("both bad copies have been written again", mended).await;
    until_safety(&client, Safety::Safe).await;
    assert_eq!(scrub(&client).await.damaged_copies, 0);
    assert!(all(&open(&table).await).await.unwrap() == records(0..3000));
}

#[tokio::test]
async fn a_field_with_no_good_copy_is_an_error_and_the_others_still_read() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let table = create(&locker, "t", TableLayout::Csm, &records(0..3000)).await;
    let block = block_of_noise(&locker).await;
    cluster.osds.iter().for_each(|osd| flip(osd, [&block[..]]));
    assert_eq!(refusal(all(&open(&table).await).await), ErrorKind::Corrupt);
    assert_eq!(refusal(locker.object("t").get().await), ErrorKind::Corrupt);
    let session = table.open(Fields::named(["id", "text"])).await.unwrap();
    assert!(all(&session).await.unwrap() == records(0..3000).project(&[0, 2]).unwrap());
}

#[tokio::test]
async fn a_table_outlives_a_dead_node_its_repair_and_a_kill_of_every_process() {
    let (mut cluster, client, locker) = start(Setup::new()).await;
    let table = create(&locker, "t", TableLayout::Nsm, &records(0..5000)).await;
    let mut session = open(&table).await;
    cluster.osds[0].kill();
    assert!(all(&session).await.unwrap() == records(0..5000));
    session.append(&records(5000..9000)).await.unwrap();
    session.update(0, &records(0..10)).await.unwrap();
    until_safety(&client, Safety::Degraded).await;

    cluster.kill();
    cluster.restart();
    until_disks_up(&client, 3).await;
    until_safety(&client, Safety::Safe).await;
    cluster.osds[1..].iter_mut().for_each(|osd| osd.kill());
    assert!(all(&open(&table).await).await.unwrap() == records(0..9000));
    assert_plain(&locker, "t", &records(0..9000)).await;
}
