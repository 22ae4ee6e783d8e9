//! Objects that are stored through codecs.

use std::path::Path;

use berth_client::{ErrorKind, Grant, Permission, Scope, Trigger};
use berth_e2e::{Setup, until};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{KEY, assert_says, call, cli, errors_of, log, modules, raw, save, through, try_cli};
use crate::fixture::{
    STRIPE, assert_same, connect_as, copies, noise, refusal, short_lived, start, until_copies,
};

#[tokio::test]
async fn ranges_offsets_appends_and_sizes_stay_right_while_the_chain_changes() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    client.functions().add("mask", modules::xor(7), Scope::Piece, None).await.unwrap();
    let object = locker.object("o");
    let mut model = Vec::new();
    let mut rng = SmallRng::seed_from_u64(6);
    let codecs =
        ["zstd".into(), format!("aes-256-gcm {KEY}"), "mask".into(), format!("blowfish {KEY}")];
    object.put("").await.unwrap();
    for step in 0..160 {
        if step % 10 == 0 {
            let codec = call(&codecs[rng.random_range(0..codecs.len())]);
            let holder = if rng.random() { locker.attachments() } else { object.attachments() };
            if holder.detach(&codec.function).await.is_err() {
                holder.attach(codec, Trigger::Write).await.unwrap();
            }
        }
        let len = [rng.random_range(1..100), STRIPE, rng.random_range(1..3 * STRIPE)]
            [rng.random_range(0..3)];
        let bytes = noise(step, len);
        let at = rng.random_range(0..model.len() + 999);
        match rng.random_range(0..8) {
            0 => {
                object.put_from(&bytes[..], Default::default()).await.unwrap();
                model = bytes.to_vec();
            }
            1 => {
                object.truncate(at as u64).await.unwrap();
                model.resize(at, 0);
            }
            2..=4 => {
                assert_eq!(object.append(bytes.clone()).await.unwrap().0, model.len() as u64);
                model.extend(bytes);
            }
            _ => {
                object.write_at(at as u64, bytes.clone()).await.unwrap();
                model.resize(model.len().max(at + len), 0);
                model[at..at + len].copy_from_slice(&bytes);
            }
        }
        assert_eq!(object.stat().await.unwrap().size, model.len() as u64);
        let start = rng.random_range(0..=model.len());
        let found = object.read(start as u64..).await.unwrap();
        assert_same(&found, &model[start..], &format!("step {step}"));
    }
}

fn holds(path: &Path, needle: &[u8]) -> bool {
    match path.read_dir() {
        Ok(entries) => entries.flatten().any(|entry| holds(&entry.path(), needle)),
        Err(_) => memchr::memmem::find(&std::fs::read(path).unwrap_or_default(), needle).is_some(),
    }
}

#[tokio::test]
async fn a_key_and_its_plaintext_show_nowhere_and_every_replica_has_the_same_bytes() {
    let (mut cluster, client, locker) = start(Setup::new().env("BERTH_LOG_LEVEL", "trace")).await;
    let object = locker.object("log");
    let text = log(30_000);
    locker.attachments().attach(call("zstd"), Trigger::Write).await.unwrap();
    locker.attachments().attach(call(&format!("aes-256-gcm {KEY}")), Trigger::Write).await.unwrap();
    object.put(text.clone()).await.unwrap();
    assert_eq!(through(&object, "select match=ERROR").await.unwrap(), errors_of(&text));

    // Each run of the cipher has a new salt, so replicas agree only if it ran once.
    let stored = raw(&object).await.unwrap();
    assert!(stored.len() < text.len() / 3);
    assert!(cluster.osds.iter().all(|node| holds(node.dir(), &stored[..200])));
    let compressed =
        cli(&cluster, &format!("function run aes-256-gcm --arg -d --arg {KEY}"), &stored);
    assert_eq!(cli(&cluster, "function run zstd --arg -d", &compressed), text.as_bytes());
    assert!(!holds(&cluster.dir(), &compressed[..200]));

    assert_says(
        locker.attachments().attach(call(&format!("aes256 {KEY}")), Trigger::Write).await,
        "no function",
    );
    let undo = locker.object("undo");
    undo.put("").await.unwrap();
    undo.attachments().attach(call(&format!("aes-256-gcm -d {KEY}")), Trigger::Read).await.unwrap();
    let refused = try_cli(&cluster, "get data/undo - --at client", b"").stderr;
    assert!(String::from_utf8_lossy(&refused).contains("use --at osd"));
    let commands = ["attr get data", "function list data --json", "attr get data/undo"];
    let mut shown =
        commands.map(|words| String::from_utf8(cli(&cluster, words, b"")).unwrap()).concat();
    assert!(shown.contains("on write: aes-256-gcm"));
    shown.extend(
        cluster
            .metadata
            .iter()
            .chain(&cluster.osds)
            .map(|server| server.page("/metrics").unwrap().1),
    );
    assert!(!shown.contains(&KEY[4..20]) && !holds(&cluster.dir(), &KEY.as_bytes()[4..20]));

    let reader =
        client.create_key("reader", [Grant::locker("data", [Permission::Read])]).await.unwrap();
    let unable = connect_as(&cluster, reader).await.locker("data").object("log");
    assert_says(unable.get().await, "fun-exe");
    assert_eq!(raw(&unable).await.unwrap(), stored);

    locker.attachments().detach("aes-256-gcm").await.unwrap();
    cluster.restart();
    assert_eq!(cluster.client().await.locker("data").object("log").get().await.unwrap(), text);
}

#[tokio::test]
async fn data_reads_after_its_codec_is_replaced_and_removed() {
    let (mut cluster, client, locker) = start(short_lived()).await;
    let functions = client.functions();
    for mask in [1, 2] {
        functions.add("mask", modules::xor(mask), Scope::Piece, None).await.unwrap();
        locker.attachments().attach(call("mask"), Trigger::Write).await.unwrap();
        locker.object("o").append("ab").await.unwrap();
    }
    assert_eq!(raw(&locker.object("o")).await.unwrap(), "`cc`");
    functions.add("mask", modules::xor(3), Scope::Piece, None).await.unwrap();
    assert_eq!(functions.remove("mask").await.unwrap(), 2);
    assert_says(
        locker.object("o").append("ab").await,
        "mask is attached on write, but there is no function",
    );
    assert_eq!(refusal(client.force_delete_locker("berth.functions").await), ErrorKind::NotEmpty);
    until_copies(&client, 3 * 4).await;

    cluster.restart();
    let client = cluster.client().await;
    assert_eq!(client.locker("data").object("o").get().await.unwrap(), "abab");
    client.force_delete_locker("data").await.unwrap();
    until("the versions can go", async || client.functions().remove("mask").await == Ok(0)).await;
    until_copies(&client, 0).await;
}

#[tokio::test]
async fn a_codec_that_loses_bytes_stores_nothing() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    client.functions().add("lossy", modules::lossy(), Scope::Piece, None).await.unwrap();
    locker.attachments().attach(call("lossy"), Trigger::Write).await.unwrap();
    assert_says(locker.object("o").put("abc").await, "is no codec");
    assert_eq!(refusal(locker.object("o").stat().await), ErrorKind::NotFound);
}

#[tokio::test]
async fn small_encrypted_appends_are_merged_and_stay_encrypted() {
    let (cluster, client, locker) = start(short_lived()).await;
    locker.attachments().attach(call(&format!("aes-256-gcm {KEY}")), Trigger::Write).await.unwrap();
    let object = locker.object("log");
    let text = log(40);
    for line in text.split_inclusive('\n') {
        object.append(line.to_owned()).await.unwrap();
    }
    until("they are few pieces", async || raw(&object).await.unwrap().len() < text.len() + 9 * 45)
        .await;
    until("the rest are freed", async || (1..9 * 3).contains(&copies(&client).await)).await;
    assert_eq!(object.get().await.unwrap(), text);
    assert!(!holds(&cluster.dir(), b"ERROR in request"));
}

#[tokio::test]
async fn a_key_file_is_hexadecimal_however_it_was_saved() {
    let (cluster, _, locker) = start(Setup::new()).await;
    let hex = &KEY["key=".len()..];
    let wide = format!("\u{feff}{}\r\n", hex.to_uppercase());
    save(&cluster, "plain", format!("{hex}\n").as_bytes());
    save(&cluster, "wide", &wide.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    save(&cluster, "binary", &[0xc3; 32]);

    let attach = |file| format!("function attach blowfish data --on write --key-file {file}");
    let refused = try_cli(&cluster, &attach("binary"), b"");
    assert!(!refused.status.success());
    assert!(String::from_utf8_lossy(&refused.stderr).contains("needs a key in hexadecimal"));

    let object = locker.object("o");
    let mut stored = Vec::new();
    for file in ["plain", "wide"] {
        cli(&cluster, &attach(file), b"");
        object.put("8 bytes!").await.unwrap();
        assert_eq!(object.read(..).await.unwrap(), "8 bytes!");
        stored.push(raw(&object).await.unwrap());
        cli(&cluster, "function detach blowfish data", b"");
    }
    assert_ne!(stored[0], "8 bytes!");
    assert_eq!(stored[0], stored[1]);
}
