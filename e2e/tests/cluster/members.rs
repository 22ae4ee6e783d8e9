//! Metadata servers come and go, and one's sled is rebuilt.

use std::fs;
use std::path::Path;

use berth_e2e::{Setup, until};

use crate::fixture::{connect_to, fails_with, start, succeeds};
use crate::load::Load;

#[tokio::test(flavor = "multi_thread")]
async fn one_member_becomes_three_and_the_first_is_removed_under_load() {
    let (mut cluster, client, locker) = start(Setup::new().disk_size("128Mi")).await;
    let first = cluster.metadata[0].address();
    let load = Load::start(&locker);
    fails_with(&cluster, &["member", "remove", &first], "needs a majority");
    for _ in 0..2 {
        let address = cluster.add_member().address();
        fails_with(&cluster, &["member", "add", &address], "no new member answers");
        let new = cluster.metadata.last_mut().unwrap();
        new.spawn();
        until("it listens", async || new.log().contains("metadata server started")).await;
        load.advance(20).await;
        succeeds(&cluster, &["member", "add", &address]);
    }
    let members = client.status().await.unwrap().members;
    assert!(members.len() == 3 && members.iter().all(|member| member.voter));

    // Its own address still sends clients on to the leader.
    succeeds(&cluster, &["member", "remove", &first]);
    let remaining = format!("{},{}", cluster.metadata[1].address(), cluster.metadata[2].address());
    let ledger = load.abort().await;
    cluster.metadata[0].kill();
    for osd in &mut cluster.osds {
        osd.set("BERTH_METADATA", &remaining);
        osd.start();
    }
    let client = connect_to(&cluster, &remaining).await;
    assert_eq!(client.status().await.unwrap().members.len(), 2);
    ledger.verify(&client.locker("data")).await;
}

fn garble(path: &Path) {
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| garble(&entry.unwrap().path())),
        // The files that vouch for sled stay whole, so that it has to find the damage itself.
        Err(_) if path.ends_with("trust") || path.ends_with("journal") => {}
        Err(_) => {
            let mut bytes = fs::read(path).unwrap();
            bytes.iter_mut().skip(100).step_by(61).for_each(|byte| *byte ^= 0x55);
            fs::write(path, bytes).unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sled_that_is_deleted_or_garbled_is_rebuilt() {
    let (mut cluster, _, locker) =
        start(Setup::new().disk_size("128Mi").env("BERTH_SNAPSHOT_AFTER", "100")).await;
    let mut ledger = Default::default();
    for harm in [garble, |sled: &Path| fs::remove_dir_all(sled).unwrap()] {
        let load = Load::resume(&locker, ledger);
        load.advance(100).await;
        ledger = load.finish().await;
        let member = &mut cluster.metadata[0];
        member.stop();
        harm(&member.dir().join("data/sled"));
        member.start();
        ledger.verify(&locker).await;
    }
    assert!(cluster.metadata[0].log().contains("rebuilding sled"));
}
