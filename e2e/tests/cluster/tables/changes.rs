use berth_client::table::Scan;
use berth_client::table::arrow_array::cast::AsArray;
use berth_client::table::arrow_array::types::Int64Type;
use berth_client::{Call, Condition, ErrorKind, Grant, Permission, Trigger};
use berth_e2e::Setup;
use futures_util::future::join_all;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::fixture::{connect_as, refusal, scrub, short_lived, start, until_empty};

fn texts(values: &[Option<String>]) -> ArrayRef {
    Arc::new(values.iter().collect::<StringArray>())
}

#[tokio::test]
async fn random_appends_and_updates_agree_with_a_model_and_leak_nothing() {
    let (_cluster, client, locker) = start(short_lived()).await;
    let mut rng = SmallRng::seed_from_u64(1);
    let mut count = 110_000;
    let table = create(&locker, "t", TableLayout::Csm, &records(0..count)).await;
    let text_of = |ids| {
        let text = records(ids).column(2).clone();
        text.as_string::<i32>().iter().map(|own| own.map(str::to_owned)).collect::<Vec<_>>()
    };
    let mut model = text_of(0..count);
    let mut session = table.open(Fields::named(["text"])).await.unwrap();
    for round in 0..60 {
        let len = [1, 1, 20, 4000][rng.random_range(0..4)];
        if rng.random_bool(0.6) {
            assert_eq!(session.append(&records(count..count + len)).await.unwrap(), count as u64);
            model.extend(text_of(count..count + len));
            count += len;
        } else {
            let first =
                [0, count - len, rng.random_range(0..count - len)][rng.random_range(0..3)] as usize;
            let values = &mut model[first..first + len as usize];
            values.fill((round % 4 > 0).then(|| "x".repeat(rng.random_range(0..300))));
            session.update(first as u64, &batch([("text", texts(values))])).await.unwrap();
        }
    }
    let kept = records(0..count).columns().to_vec();
    let wanted =
        batch([("id", kept[0].clone()), ("noise", kept[1].clone()), ("text", texts(&model))]);
    assert!(all(&open(&table).await).await.unwrap() == wanted);
    assert_plain(&locker, "t", &wanted).await;
    assert_eq!(locker.info().await.unwrap().used_bytes, session.info().size);
    let report = scrub(&client).await;
    assert!(report.copies > 0 && report.damaged_copies == 0);
    locker.object("t").delete().await.unwrap();
    until_empty(&client).await;
}

#[tokio::test]
async fn racing_writers_lose_nothing_and_small_appends_are_gathered() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let table = &create(&locker, "t", TableLayout::Csm, &records(0..40)).await;
    let write = async |writer: i64| {
        let mut session = table.open(Fields::named(["noise"])).await.unwrap();
        for turn in 0..30 {
            let id = 40 + writer * 30 + turn;
            let at = session.append(&records(id..id + 1)).await.unwrap();
            match session.fetch(at).await {
                Ok(found) => assert_eq!(found.column(0), &numbers([scrambled(id)])),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Changed),
            }
            if turn < 10 {
                session
                    .update((writer * 10 + turn) as u64, &batch([("noise", numbers([0]))]))
                    .await
                    .unwrap();
            }
        }
    };
    join_all((0..4).map(write)).await;
    let mut session = open(table).await;
    let found = all(&session).await.unwrap();
    let mut ids = found.column(0).as_primitive::<Int64Type>().values().to_vec();
    ids.sort_unstable();
    assert_eq!(ids, Vec::from_iter(0..160));
    assert_eq!(&found.column(1).slice(0, 40), &numbers([0; 40]));

    // A gathering gives way to any other writer, so only a lone one is sure to get it.
    let row_groups = session.stats().groups_scanned;
    for id in 160..220 {
        session.append(&records(id..id + 1)).await.unwrap();
    }
    let session = open(table).await;
    assert_eq!(all(&session).await.unwrap().num_rows(), 220);
    assert!(
        session.stats().groups_scanned < row_groups + 16,
        "{row_groups}: {:?}",
        session.stats()
    );
}

#[tokio::test]
async fn a_session_never_shows_what_others_wrote_after_it_opened() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let table = create(&locker, "t", TableLayout::Csm, &records(0..5000)).await;
    // After its own change a session knows no row groups, and must ask for them at its version.
    let mut early = open(&table).await;
    let mut other = open(&table).await;
    early.append(&records(5000..5001)).await.unwrap();
    for id in 5001..5020 {
        other.append(&records(id..id + 1)).await.unwrap();
    }
    assert!(all(&early).await.unwrap() == records(0..5001));

    early.append(&records(5020..5021)).await.unwrap();
    other.update(4000, &records(0..1)).await.unwrap();
    assert_eq!(early.fetch(0).await.unwrap(), records(0..1));
    assert_eq!(refusal(early.fetch(4000).await), ErrorKind::Changed);
    let count = early.scan(Scan::new().total("count(*)")).unwrap().into_batch().await;
    assert_eq!(refusal(count), ErrorKind::Changed);

    locker.object("t").put("plain").await.unwrap();
    assert_eq!(other.fetch(4000).await.unwrap(), records(0..1));
    assert_eq!(refusal(other.append(&records(0..1)).await), ErrorKind::Changed);
    assert_eq!(refusal(table.open(Fields::all()).await), ErrorKind::Invalid);
    assert_eq!(locker.object("t").stat().await.unwrap().records, None);
}

#[tokio::test]
async fn a_change_that_is_refused_leaves_the_table_as_it_was() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let table = create(&locker, "t", TableLayout::Csm, &records(0..10)).await;
    let object = locker.object("t");
    let version = open(&table).await.info().version;
    assert_eq!(refusal(object.append("bytes").await), ErrorKind::Invalid);
    assert_eq!(refusal(object.truncate(0).await), ErrorKind::Invalid);

    let mut stale = open(&table.clone().only_if(Condition::Version(version - 1))).await;
    assert_eq!(refusal(stale.update(0, &records(1..2)).await), ErrorKind::VersionMismatch);
    assert_eq!(refusal(open(&table).await.update(10, &records(0..1)).await), ErrorKind::Invalid);

    let mut writer = table.append().await.unwrap();
    writer.write(&records(10..9000)).await.unwrap();
    assert_eq!(refusal(writer.write(&batch([("id", numbers([1]))])).await), ErrorKind::Invalid);
    assert_eq!(refusal(writer.commit().await), ErrorKind::Invalid);

    let table_as = async |name: &str, permission: Permission| {
        let key = client.create_key(name, vec![Grant::locker("data", [permission])]).await;
        connect_as(&cluster, key.unwrap()).await.locker("data").table("t")
    };
    let mut reader = open(&table_as("reader", Permission::Read).await).await;
    assert_eq!(refusal(reader.append(&records(0..1)).await), ErrorKind::Denied);
    assert_eq!(all(&reader).await.unwrap(), records(0..10));
    let appender = table_as("appender", Permission::Append).await;
    assert_eq!(refusal(appender.open(Fields::all()).await), ErrorKind::Denied);
    assert_eq!(object.stat().await.unwrap().version, version);

    let mut writer = appender.append().await.unwrap();
    writer.write(&records(10..11)).await.unwrap();
    assert_eq!(writer.commit().await.unwrap().records, Some(11));

    locker.attachments().attach(Call::new("zstd"), Trigger::Write).await.unwrap();
    let error = table.append().await.err().unwrap();
    assert!(error.to_string().contains("functions are attached"), "{error}");
    assert_eq!(all(&open(&table).await).await.unwrap(), records(0..11));
}
