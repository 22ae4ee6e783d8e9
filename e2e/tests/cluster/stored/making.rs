//! Writes the archive for a new version of the formats.

use berth_client::s3::{Digest, Goal, Labels};
use berth_client::{Grant, Object, Permission};
use berth_e2e::until;
use rustix::process::Signal;

use super::*;
use crate::functions::modules;

pub fn labels() -> Labels {
    Labels {
        headers: vec![("content-type".into(), "a/b".into())],
        tags: vec![("k".into(), "v".into())],
        ..Labels::default()
    }
}

fn digest() -> Digest {
    Digest { md5: [7; 16], checksums: Vec::new(), upload: None }
}

async fn upload(object: &Object) -> u64 {
    let upload = Entry(object).begin_upload(labels(), None).await.unwrap();
    for (number, len) in [(1, STRIPE), (2, 100)] {
        Entry(object).write(Goal::Part(upload, number, digest()), bytes(len).into()).await.unwrap();
    }
    upload
}

pub async fn complete(object: &Object, upload: u64) {
    let (_, parts) = Entry(object).parts(upload, 0, 10).await.unwrap();
    let parts: Vec<_> = (1..).zip(parts.iter().map(|part| part.version)).collect();
    Entry(object).complete_upload(upload, &parts, &digest()).await.unwrap();
}

/// Stores one of everything, in lockers that are called after `name`.
pub async fn fill(cluster: &Cluster, name: &str) {
    let files =
        [("small", 100), ("large", 6 * STRIPE + 1), ("stripe", STRIPE), ("coded", STRIPE + 5)];
    let files = files.map(|(file, len)| (file, bytes(len)));
    let others =
        [("t.csv", csv().into()), ("quiet", "loud".into()), ("upper.wasm", modules::xor(32))];
    for (file, bytes) in files.into_iter().chain(others) {
        fs::write(cluster.scratch().join(file), bytes).unwrap();
    }
    let mut script = format!(
        "locker create {name} --stripe-size 64Ki --quota 1Gi --bandwidth 10MB/s --limit 90MB/s
        attr set {name} team=storage
        put small {name}/ --attr owner=ana --attr 0x10000:1=numbered
        put large {name}/
        put stripe {name}/sparse
        put small {name}/sparse --offset 10
        put small {name}/sparse --offset 128Ki
        put large {name}/deleted
        rm {name}/deleted
        list create {name}/list
        list insert {name}/list small large
        map create {name}/map
        map set {name}/map key list
        function keygen {name}-signer
        function trust {name} {name}-signer.pub
        function add {name}-upper upper.wasm
        put quiet {name}/filtered
        function attach {name}-upper {name}/filtered --on read
        locker create {name}-tables"
    );
    for codec in CODECS {
        let key =
            if codec == "zstd" { String::new() } else { format!(" --arg key={}", "07".repeat(32)) };
        script += &format!(
            "\ntouch {name}/{codec}\nfunction attach {codec} {name}/{codec} --on write{key}\nput coded {name}/{codec}"
        );
    }
    for layout in LAYOUTS {
        script += &format!(
            "\ntable import t.csv {name}-tables/{layout} --layout {layout} --type price=decimal(9,2)"
        );
    }
    script.lines().for_each(|line| _ = say(cluster, line.trim()));

    let client = cluster.client().await;
    let [parts, unfinished] = ["parts", "unfinished"].map(|own| client.locker(name).object(own));
    complete(&parts, upload(&parts).await).await;
    let key = client.create_key(name, [Grant::locker(name, [Permission::Read])]).await.unwrap();
    let notes = [
        ("upload", upload(&unfinished).await.to_string()),
        ("key", format!("{} {}", key.id(), key.secret())),
    ];
    for (kind, text) in notes {
        fs::write(cluster.dir().join(format!("{name}.{kind}")), text).unwrap();
    }
    client.close().await;
}

#[tokio::test]
#[ignore = "writes a new archive: see docs/formats.md"]
async fn write_an_archive() {
    let path = Path::new(ARCHIVES).join(std::env::var("BERTH_ARCHIVE").unwrap() + ".tar.zst");
    let mut cluster = setup().start();
    fill(&cluster, LOCKERS[0]).await;
    scrub(&cluster.client().await).await;
    cluster.metadata[0].set("BERTH_SNAPSHOT_AFTER", "1");
    cluster.metadata[0].start();
    let snapshot = cluster.metadata[0].dir().join("data/snapshot");
    // One is due after about as many commands as there are records.
    let snapshotted = async || {
        say(&cluster, "attr set early team=storage");
        snapshot.exists()
    };
    until("there is a snapshot", snapshotted).await;
    cluster.restart();
    fill(&cluster, LOCKERS[1]).await;
    succeeds(&cluster, &["backup", cluster.dir().join("backup").to_str().unwrap()]);
    assert!(cluster.stop(Signal::TERM).unwrap().success());

    fs::create_dir_all(ARCHIVES).unwrap();
    let mut archive =
        tar::Builder::new(zstd::Encoder::new(File::create_new(path).unwrap(), 19).unwrap());
    archive.mode(tar::HeaderMode::Deterministic);
    archive.append_dir_all("metadata-0/data", cluster.dir().join("metadata-0/data")).unwrap();
    let notes = LOCKERS.iter().flat_map(|name| [format!("{name}.upload"), format!("{name}.key")]);
    let files = ["osd-0/berth.disk", "backup", "founded", "cluster-secret", "admin-secret"];
    for file in files.map(String::from).into_iter().chain(notes) {
        archive.append_path_with_name(cluster.dir().join(&file), file).unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap();
}
