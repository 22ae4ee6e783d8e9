use berth_client::table::Scan;
use berth_client::{AttributeKey, ErrorKind};
use berth_e2e::Setup;

use super::*;
use crate::fixture::{refusal, start};

#[tokio::test]
async fn each_layout_gives_ranges_records_and_plain_bytes() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let wanted = records(0..9000);
    for layout in TableLayout::ALL {
        let table = create(&locker, "t", *layout, &wanted).await;
        let session = table.open(Fields::bitmap([0b101])).await.unwrap();
        let chosen = wanted.project(&[0, 2]).unwrap();
        assert!(all(&session).await.unwrap() == chosen && session.layout() == *layout);
        assert_eq!((session.schema(), session.table_schema()), (chosen.schema(), wanted.schema()));
        let range = session.read(1000..5000).unwrap().into_batch().await.unwrap();
        assert!(range == chosen.slice(1000, 4000));
        assert_eq!(session.read(9000..).unwrap().next().await.unwrap(), None);
        for record in [0, 4321, 8999] {
            let before = session.stats().disk_reads;
            assert_eq!(session.fetch(record).await.unwrap(), chosen.slice(record as usize, 1));
            assert!(*layout == TableLayout::Dsm || session.stats().disk_reads == before + 1);
        }
        assert_eq!(refusal(session.fetch(9000).await), ErrorKind::Invalid);
        assert_plain(&locker, "t", &wanted).await;
    }
    create(&locker, "empty", TableLayout::Csm, &records(0..0)).await;
    assert_plain(&locker, "empty", &records(0..0)).await;
}

#[tokio::test]
async fn the_disks_read_only_the_fields_and_row_groups_that_a_scan_needs() {
    let (cluster, _, locker) = start(Setup::new()).await;
    // More row groups than one answer of the leader names.
    let wanted = records(0..450_000);
    let table = create(&locker, "t", TableLayout::Csm, &wanted).await;
    let series = "berth_osd_bytes_total{direction=\"read\"}";
    let read_bytes = || cluster.osds.iter().map(|osd| osd.metric(series).unwrap() as u64);

    let session = table.open(Fields::named(["id"])).await.unwrap();
    assert!(all(&session).await.unwrap() == wanted.project(&[0]).unwrap());
    let stats = session.stats();
    assert!(
        stats.groups_scanned > 256 && stats.disk_bytes == stats.groups_scanned * 4096,
        "{stats:?}"
    );
    assert_eq!(read_bytes().sum::<u64>(), stats.disk_bytes);
    assert!(read_bytes().all(|bytes| bytes > 0), "a node took no part");

    let session = table.open(Fields::named(["text"])).await.unwrap();
    let found = session.scan(Scan::new().filter("id IN (5, 440000)")).unwrap().into_batch().await;
    let texts = StringArray::from(vec!["record number 5", "record number 440000"]);
    assert_eq!(found.unwrap(), batch([("text", Arc::new(texts))]));
    assert_eq!(session.stats().groups_skipped, stats.groups_scanned - 2);

    let totals = Scan::new().filter("text IS NULL").total("count(*) AS n, max(id) AS last");
    let found = session.scan(totals).unwrap().into_batch().await.unwrap();
    assert_eq!(found, batch([("n", numbers([64_286])), ("last", numbers([449_995]))]));
    assert!(session.stats().sent_bytes < 64 * stats.groups_scanned);

    let mut too_many = session.scan(Scan::new().group_by(["noise"])).unwrap();
    assert_eq!(refusal(too_many.next().await), ErrorKind::Invalid);
    assert_plain(&locker, "t", &wanted).await;
}

#[tokio::test]
async fn the_schema_is_a_page_of_attributes() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    create(&locker, "t", TableLayout::Csm, &records(0..5)).await;
    let pages = locker.object("t").attributes().get().await.unwrap();
    let lengths = [1, 2, 3, 4].map(|number| pages.number(&(0x8003, number).into()));
    assert_eq!(lengths, [Some(8), Some(8), Some(0xffff_ffff), None]);
    assert_eq!(pages.get(&(0x8004, 2).into()).unwrap(), b"noise");
    assert_eq!(pages.get(&(0x8005, 3).into()).unwrap(), b"string");
    assert_eq!(pages.number(&AttributeKey::COUNT), Some(5));
}

#[tokio::test]
async fn the_widest_table_is_stored_and_read() {
    let (_cluster, client, _) = start(Setup::new()).await;
    let options = berth_client::LockerOptions::new().stripe_bytes(256 << 10);
    client.create_locker("wide", options).await.unwrap();
    let column =
        |at: i64| (format!("{at:058}"), numbers((0..1000).map(|id| scrambled(id + at))), true);
    let wanted = RecordBatch::try_from_iter_with_nullable((0..1024).map(column)).unwrap();
    let table = create(&client.locker("wide"), "t", TableLayout::Csm, &wanted).await;
    assert!(all(&open(&table).await).await.unwrap() == wanted);
    assert_plain(&client.locker("wide"), "t", &wanted).await;
    let wider = RecordBatch::try_from_iter_with_nullable((0..1025).map(column)).unwrap();
    let refused = table.create(&wider.schema(), TableLayout::Csm).await;
    assert_eq!(refusal(refused), berth_client::ErrorKind::Invalid);
}
