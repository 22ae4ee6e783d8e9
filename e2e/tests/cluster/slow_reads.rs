//! A slow read ends with the bytes that it began on, whatever is done to the object meanwhile.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use berth_client::table::arrow_array::{ArrayRef, Int64Array, RecordBatch};
use berth_client::table::{Fields, TableLayout};
use berth_client::{Call, Client, Locker, LockerOptions, ReadOptions};
use berth_e2e::s3::Head;
use berth_e2e::{PATIENCE, Setup, until};

use crate::fixture::{STRIPE, assert_same, create_locker, noise, start, until_empty};

const MIB: usize = 1 << 20;

fn one_disk() -> Setup {
    Setup::new().osds(1).disk_size("128Mi").env("BERTH_CAPABILITY_TTL", "3s")
}

/// Waits until all that has been replaced so far would have been freed, if no read held it.
async fn outlast_capabilities(client: &Client) {
    let witness =
        create_locker(client, "witness", LockerOptions::new().quota_bytes(Some(1 << 20))).await;
    let overhead = async || witness.info().await.unwrap().overhead_bytes.unwrap();
    // The second round leaves the disks time to carry out the first one's orders.
    for _ in 0..2 {
        witness.object("old").put(noise(0, STRIPE)).await.unwrap();
        witness.object("old").delete().await.unwrap();
        until("a deleted piece is freed", async || overhead().await < STRIPE as u64).await;
    }
}

async fn change(locker: &Locker, how: &str) {
    let object = locker.object(how);
    match how {
        "replaced" | "filtered" => _ = object.put("new").await.unwrap(),
        "deleted" => object.delete().await.unwrap(),
        "overwritten" => _ = object.write_at(100, noise(2, 2 * STRIPE)).await.unwrap(),
        _ => _ = object.truncate(100).await.unwrap(),
    }
}

#[tokio::test]
async fn native_reads_of_few_extents_and_scans_end_whole_and_then_free_the_old_bytes() {
    let (_cluster, client, locker) = start(one_disk()).await;
    let old = noise(1, 3 * STRIPE);
    let mut readers = Vec::new();
    for how in ["replaced", "deleted", "overwritten", "cut", "filtered"] {
        let object = locker.object(how);
        object.put(old.clone()).await.unwrap();
        let options = match how {
            "filtered" => ReadOptions::new().function(Call::new("sha256")),
            _ => ReadOptions::new(),
        };
        let wanted = object.open_with(.., options.clone()).await.unwrap().into_bytes().await;
        readers.push((how, object.open_with(.., options).await.unwrap(), wanted.unwrap()));
        change(&locker, how).await;
    }

    // It has more row groups than a scan asks for at once.
    let ids = (0..700_000_i64).map(|id| id.wrapping_mul(0x1e37_79b9_7f4a_7c15));
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(ids));
    let records = RecordBatch::try_from_iter_with_nullable([("id", ids, true)]).unwrap();
    let table = locker.table("table");
    let mut writer = table.create(&records.schema(), TableLayout::Csm).await.unwrap();
    writer.write(&records).await.unwrap();
    writer.commit().await.unwrap();
    let mut scan = table.open(Fields::all()).await.unwrap().read(..).unwrap();
    let scanned = scan.next().await.unwrap().unwrap().num_rows();
    locker.object("table").delete().await.unwrap();

    outlast_capabilities(&client).await;
    for (how, reader, wanted) in readers {
        assert_same(&reader.into_bytes().await.expect(how), &wanted, how);
        _ = locker.object(how).delete().await;
    }
    let rest = records.slice(scanned, records.num_rows() - scanned);
    assert!(scan.into_batch().await.unwrap() == rest);
    until_empty(&client).await;
}

#[tokio::test]
async fn an_s3_download_ends_whole_though_the_gateway_sees_no_progress() {
    let (cluster, client, _) = start(one_disk()).await;
    client.create_locker("bucket", LockerOptions::new().quota_bytes(Some(64 << 20))).await.unwrap();
    let locker = client.locker("bucket");
    // It is longer than the gateway's window and the sockets' buffers together.
    let old = noise(1, 40 * MIB);
    locker.object("replaced").put(old.clone()).await.unwrap();

    let address = cluster.gateways[0].address().parse().unwrap();
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = cluster.s3_key().sign(address, Head::new("GET", "/bucket/replaced"), 0);
    socket.write_all(head.as_bytes()).unwrap();
    let mut answer = BufReader::new(socket);
    let mut line = String::new();
    while answer.read_line(&mut line).unwrap() > 2 {}
    assert!(line.starts_with("HTTP/1.1 200"), "{line}");

    change(&locker, "replaced").await;
    outlast_capabilities(&client).await;
    assert!(locker.info().await.unwrap().overhead_bytes >= Some(old.len() as u64));
    let mut body = vec![0; old.len()];
    answer.read_exact(&mut body).unwrap();
    assert_same(&body, &old, "the download");
}
