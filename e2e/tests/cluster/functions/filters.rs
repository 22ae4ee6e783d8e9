//! Reads and writes through filters.

use berth_client::{Bytes, ErrorKind, LockerOptions, ReadOptions, Scope, Trigger};
use berth_e2e::{Setup, until};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{assert_says, call, cli, errors_of, log, modules, raw, save, through};
use crate::fixture::{STRIPE, assert_same, create_locker, noise, refusal, short_lived, start};

const ERRORS: &str = "select match=ERROR";

#[tokio::test]
async fn a_records_filter_gives_what_it_would_over_the_whole_file() {
    let (cluster, client, _) = start(Setup::new()).await;
    let locker = create_locker(&client, "spread", LockerOptions::new().replicas(1)).await;
    client.functions().add("lengths", modules::line_lengths(), Scope::Lines, None).await.unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    let mut lines = |longest: usize, end: &str| -> String {
        (0..10 * STRIPE / longest).map(|_| "x".repeat(rng.random_range(0..longest)) + end).collect()
    };
    let line = |len: usize| "y".repeat(len - 1) + "\n";
    let texts = [
        String::new(),
        "no line feed".into(),
        lines(90, "\n"),
        lines(90, "\r\n") + "no final line feed",
        lines(3 * STRIPE, "\n") + &lines(50, "\n"),
        [STRIPE, STRIPE, 1, STRIPE - 2, STRIPE + 1, 2 * STRIPE].map(line).concat(),
        // Too long for one part to fetch its end.
        lines(90, "\n") + &line(20 * STRIPE) + &lines(90, "\n"),
    ];
    let lengths = |text: &str| -> Vec<u8> {
        text.split_inclusive('\n').flat_map(|line| (line.len() as u32).to_le_bytes()).collect()
    };
    let object = locker.object("text");
    for (number, text) in texts.into_iter().enumerate() {
        object.put(text.clone()).await.unwrap();
        assert_same(
            &through(&object, "lengths").await.unwrap(),
            &lengths(&text),
            &format!("text {number}"),
        );
        let range = text.len() / 7..text.len() / 4 * 3;
        let options = ReadOptions::new().function(call("lengths"));
        let part = object.open_with(range.start as u64..range.end as u64, options).await.unwrap();
        assert_same(
            &part.into_bytes().await.unwrap(),
            &lengths(&text[range]),
            &format!("range {number}"),
        );
        let here = cli(&cluster, "get spread/text - --function lengths --at client", b"");
        assert_same(&here, &lengths(&text), &format!("text {number} at the client"));
    }
    for node in &cluster.osds {
        assert!(node.metric("berth_osd_request_seconds_count{operation=\"run\"}") > Some(5.0));
    }
}

#[tokio::test]
async fn a_csv_keeps_its_header_once_and_its_quoted_line_feeds() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    for note in ["plain", "\"two\r\nlines, \"\"7\"\"\n7,more\""] {
        let rows: Vec<_> = (0..30_000).map(|n| format!("{},{note}\r\n", n % 10)).collect();
        let header = "\u{feff}digit,note\r\n".to_owned();
        locker.object("t").put(header.clone() + &rows.concat()).await.unwrap();
        let wanted = header + &rows[7].repeat(3000);
        let found = through(&locker.object("t"), "select format=csv where=digit=7").await.unwrap();
        assert_same(&found, wanted.as_bytes(), note);
    }
}

#[tokio::test]
async fn select_reads_many_stripes_as_it_reads_one() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let rows = "a,1\nb,50\n".repeat(STRIPE / 2);
    let passed = "b,50\n".repeat(STRIPE / 2);
    let csv = "select format=csv where=sales>10";
    let titled = format!("Sales\nitem,sales\n{rows}");
    let utf16: Vec<u8> = titled.encode_utf16().flat_map(u16::to_le_bytes).collect();
    // Each of these lines would start a file in UTF-16.
    let junk = "a\0b\0\n".repeat(STRIPE);
    for (number, (words, input, wanted)) in [
        (csv, titled.into_bytes(), format!("item,sales\n{passed}")),
        (csv, utf16, format!("item,sales\n{passed}")),
        ("select match=b", format!("first\n{junk}").into_bytes(), junk),
    ]
    .into_iter()
    .enumerate()
    {
        locker.object("t").put(input).await.unwrap();
        let found = through(&locker.object("t"), words).await.unwrap();
        assert_same(&found, wanted.as_bytes(), &format!("input {number}"));
        let flags = words.replace(' ', " --arg ");
        let here = cli(&cluster, &format!("get data/t - --at client --function {flags}"), b"");
        assert_same(&here, wanted.as_bytes(), &format!("input {number} at the client"));
    }
}

#[tokio::test]
async fn a_stream_covers_holes_outlasts_its_capability_and_keeps_its_version() {
    let (cluster, client, locker) = start(short_lived()).await;
    client.functions().add("flip", modules::xor(255), Scope::Object, None).await.unwrap();
    let object = locker.object("sparse");
    let bytes = noise(1, 100 * STRIPE);
    object.write_at(300_000, bytes.clone()).await.unwrap();
    let plain = [&vec![0; 300_000], &bytes[..]].concat();
    assert_eq!(
        through(&object, "sha256").await.unwrap(),
        cli(&cluster, "function run sha256", &plain)
    );

    let mut reader = object.open_with(.., ReadOptions::new().function(call("flip"))).await.unwrap();
    let first = reader.next_bytes().await.unwrap().unwrap();
    // The free of a piece deleted now shows that the reader's capabilities have ended.
    let pieces = async || crate::fixture::copies(&client).await;
    until("all pieces are reported", async || pieces().await == 3 * 101).await;
    locker.object("clock").put("x").await.unwrap();
    until("one more is reported", async || pieces().await == 3 * 102).await;
    locker.object("clock").delete().await.unwrap();
    until("it is freed", async || pieces().await == 3 * 101).await;
    object.append("more").await.unwrap();
    let found = [first, reader.into_bytes().await.unwrap()].concat();
    assert_same(&found, &plain.iter().map(|byte| !byte).collect::<Vec<_>>(), "the stream");
}

#[tokio::test]
async fn a_filtered_read_goes_round_a_dead_node() {
    let (mut cluster, _, locker) = start(Setup::new()).await;
    let object = locker.object("log");
    let text = log(100_000);
    object.put(text.clone()).await.unwrap();
    let mut reader = object.open_with(.., ReadOptions::new().function(call(ERRORS))).await.unwrap();
    let first = reader.next_bytes().await.unwrap().unwrap();
    cluster.osds[1].kill();
    let found = [first, reader.into_bytes().await.unwrap()].concat();
    assert_same(&found, errors_of(&text).as_bytes(), "the errors");
    assert_eq!(
        through(&object, "sha256").await.unwrap(),
        cli(&cluster, "function run sha256", text.as_bytes())
    );
}

#[tokio::test]
async fn attachments_run_from_the_object_outwards() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    let object = locker.object("o");
    let list = locker.list("l");
    object.put("a\nb\n").await.unwrap();
    list.get_or_create().await.unwrap();
    list.insert(["o"]).await.unwrap();
    client.functions().add("case", modules::xor(32), Scope::Object, None).await.unwrap();
    client.functions().add("lengths", modules::line_lengths(), Scope::Lines, None).await.unwrap();
    client.functions().add("four", modules::xor(4), Scope::Object, None).await.unwrap();
    client.attachments().attach(call("four"), Trigger::Read).await.unwrap();
    locker.attachments().attach(call("case"), Trigger::Read).await.unwrap();
    list.attachments().attach(call("lengths"), Trigger::Read).await.unwrap();
    object.attachments().attach(call("select match=b"), Trigger::Read).await.unwrap();
    assert_eq!(object.get().await.unwrap(), [2 ^ 36, 36, 36, 36][..]);
    assert_eq!(through(&object, "case").await.unwrap(), [2 ^ 4, 4, 4, 4][..]);
    assert_eq!(raw(&object).await.unwrap(), "a\nb\n");

    list.destroy().await.unwrap();
    client.attachments().detach("four").await.unwrap();
    locker.attachments().detach("case").await.unwrap();
    object.put("ab\nc\n").await.unwrap();
    assert_eq!(object.get().await.unwrap(), "ab\n");
    assert_eq!(
        object.attributes().get().await.unwrap().get(&(6, 1).into()).unwrap(),
        b"on read: select match=b"
    );
    assert_eq!(refusal(locker.attachments().detach("case").await), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_refusal_never_quotes_a_secret_argument() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let attach = async |call| {
        locker.attachments().attach(call, Trigger::Read).await.unwrap_err().to_string()
    };
    assert!(attach(call("select match=(hunter2")).await.contains("hunter2"));
    let said = attach(call("select").secret_arg("match=(hunter2")).await;
    assert!(said.contains("cannot use its arguments") && !said.contains("hunter2"), "{said}");
}

#[tokio::test]
async fn a_write_filter_is_given_whole_records_and_no_client_gets_round_it() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let other = cluster.client().await.locker("data");
    other.object("before").put("info\n").await.unwrap();
    locker.attachments().attach(call("zstd"), Trigger::Write).await.unwrap();
    locker.attachments().attach(call(ERRORS), Trigger::Write).await.unwrap();
    // This client still holds a lease from before.
    assert_eq!(other.object("dropped").put("info\n").await.unwrap().size, 0);

    let object = locker.object("log");
    let text = log(70_000);
    object.put(text.clone()).await.unwrap();
    object.append_from(text.as_bytes()).await.unwrap();
    assert_same(&object.get().await.unwrap(), errors_of(&text).repeat(2).as_bytes(), "the log");
    assert_says(object.write_at(0, "ERROR\n").await, "put or append");
    assert_says(object.put(Bytes::from(vec![b'x'; STRIPE + 1])).await, "a record is longer");

    client.functions().add("fails", modules::fails_at_the_end(), Scope::Lines, None).await.unwrap();
    object.attachments().attach(call("fails"), Trigger::Write).await.unwrap();
    assert_says(object.put(text.clone()).await, "cannot be split");
    locker.attachments().detach("select").await.unwrap();
    let before = object.stat().await.unwrap();
    assert_says(object.put(text).await, "function fails ended with status 3");
    assert_says(other.object("log").append("ERROR\n").await, "status 3");
    assert_eq!(object.stat().await.unwrap(), before);
}

#[tokio::test]
async fn a_filter_that_has_just_been_detached_neither_drops_nor_fails_a_write() {
    let (cluster, client, locker) = start(Setup::new()).await;
    client.functions().add("fails", modules::fails_at_the_end(), Scope::Lines, None).await.unwrap();
    for filter in [call(ERRORS), call("fails")] {
        locker.attachments().attach(filter.clone(), Trigger::Write).await.unwrap();
        let object = cluster.client().await.locker("data").object("o");
        assert_ne!(object.put("info\n").await.map(|info| info.size), Ok(5));
        locker.attachments().detach(&filter.function).await.unwrap();
        object.put("info\n").await.unwrap();
        assert_eq!(object.get().await.unwrap(), "info\n");
    }
}

#[tokio::test]
async fn auto_runs_at_the_client_only_while_the_node_is_busy() {
    let (cluster, client, locker) =
        start(Setup::new().osds(1).env("BERTH_FUNCTION_THREADS", "1")).await;
    let text = log(20_000);
    let node = &cluster.osds[0];
    locker.object("log").put(text.clone()).await.unwrap();
    save(&cluster, "flip.wasm", &modules::xor(1));
    cli(&cluster, "function add flip flip.wasm", b"");
    let finished = || node.metric("berth_osd_request_seconds_count{operation=\"run\"}").unwrap();
    let runs_for_auto = || {
        let before = finished();
        let found =
            cli(&cluster, "get data/log - --function select --arg match=ERROR --at auto", b"");
        assert_same(&found, errors_of(&text).as_bytes(), "the errors");
        finished() - before
    };
    assert_eq!(runs_for_auto(), text.len().div_ceil(STRIPE) as f64);

    let hog = create_locker(&client, "hog", LockerOptions::new()).await.object("zeros");
    hog.write_at(1 << 30, "end").await.unwrap();
    let mut unread = Vec::new();
    for _ in 0..2 {
        let reader = hog.open_with(.., ReadOptions::new().function(call("flip"))).await.unwrap();
        unread.push_mut(reader).next_bytes().await.unwrap();
    }
    assert_eq!(runs_for_auto(), 1.0);
    assert_eq!(node.metric("berth_osd_request_errors_total{kind=\"busy\""), Some(1.0));
    drop(unread);
    until("the streams have ended", async || node.metric("berth_osd_filters_running") == Some(0.0))
        .await;
}
