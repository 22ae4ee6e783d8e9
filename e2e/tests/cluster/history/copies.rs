//! Copies and moves, with and without their bytes.

use berth_client::s3::{Entry, Labels};
use berth_client::{Attributes, Call, Condition, ErrorKind, LockerOptions, Object, Trigger};

use super::{assert_table, berth, fails_with, import_table, json};
use crate::fixture::{
    STRIPE, assert_same, create_locker, names, noise, refusal, short_lived, start, until_copies,
    until_empty,
};

async fn owner(object: &Object) -> Option<Vec<u8>> {
    object.attributes().get().await.unwrap().get(&"owner".into()).map(<[u8]>::to_vec)
}

#[tokio::test]
async fn a_copy_takes_no_space_and_changes_apart_from_its_source() {
    let (cluster, client, locker) = start(short_lived().osds(1)).await;
    let alike = create_locker(&client, "alike", LockerOptions::new()).await;
    let bytes = noise(1, 200 * STRIPE);
    let attributes = Attributes::new().with("owner", "ana");
    locker.object("a/large").put_with(bytes.clone(), attributes).await.unwrap();
    locker.object("a/b/small").put("small").await.unwrap();

    berth(&cluster, "cp data/a/large data/copy");
    assert_eq!(json(&cluster, "cp -r data/a alike/")["objects"], 2);
    assert!(
        berth(&cluster, "cp -r data/a alike/ --if-absent").contains("0 objects (0 B), 2 skipped")
    );
    berth(&cluster, "mv alike/large alike/moved/");
    assert_eq!(names(alike.objects("")).await, ["b/small", "moved/large"]);
    // The extents are too many for one command to copy, so this write has to wait for a job.
    locker.object("copy").write_at(1, "x").await.unwrap();
    until_copies(&client, 200 + 1 + 1).await;

    fails_with(&cluster, "cp data/a/large data/copy --if-absent", "already exists");
    fails_with(&cluster, "mv data/copy data/", "both source and target");
    fails_with(&cluster, "cp -r data/a data/a/b", "is within data/a/");
    berth(&cluster, "mv data/a/b/small data/a/b/b/small");
    fails_with(&cluster, "mv -r data/a/b data/a", "would land within data/a/b/");
    berth(&cluster, "mv -r data/a/b/b data/");
    assert_eq!(berth(&cluster, "rm -r data/a --dry-run"), "a/large\n");
    fails_with(&cluster, "rm data/a/large --dry-run --if-version 1", "cannot be used with");
    assert_eq!(names(locker.objects("")).await, ["a/large", "copy", "small"]);

    let changed = [&bytes[..1], b"x", &bytes[2..]].concat();
    assert_same(&locker.object("copy").get().await.unwrap(), &changed, "the changed copy");
    berth(&cluster, "locker delete data --force");
    assert_same(&alike.object("moved/large").get().await.unwrap(), &bytes, "the other copy");
    assert_eq!(owner(&alike.object("moved/large")).await.unwrap(), b"ana");
    berth(&cluster, "rm -r alike/");
    until_empty(&client).await;
}

#[tokio::test]
async fn a_copy_by_bytes_keeps_attributes_labels_holes_and_tables() {
    let (cluster, client, locker) = start(short_lived().osds(1)).await;
    // A locker of another tier, or with a codec, cannot share the pieces of `data`.
    let options = LockerOptions::new().tier(Some(berth_client::Tier::Ssd));
    let unlike = create_locker(&client, "unlike", options).await;
    let packed = create_locker(&client, "packed", LockerOptions::new()).await;
    packed.attachments().attach(Call::new("zstd"), Trigger::Write).await.unwrap();

    let bytes = noise(1, 3 * STRIPE + 5);
    locker.object("plain").put(bytes.slice(..7)).await.unwrap();
    locker.object("plain").append(bytes.slice(7..)).await.unwrap();
    locker.object("sparse").write_at(1 << 40, "far").await.unwrap();
    locker.object("sparse").truncate(1 << 41).await.unwrap();
    import_table(&cluster, "data/table");
    let pairs = |name: &str| vec![(name.to_owned(), "text/plain".to_owned())];
    let labels =
        Labels { headers: pairs("content-type"), tags: pairs("kind"), ..Labels::default() };
    for name in ["plain", "sparse", "table"] {
        berth(&cluster, &format!("attr set data/{name} owner=ana"));
        let Labels { headers, tags, .. } = labels.clone();
        Entry(&locker.object(name)).relabel(Some(headers), Some(tags)).await.unwrap();
    }

    let stale = locker.object("plain").only_if(Condition::Version(1));
    assert_eq!(refusal(stale.copy_to(&packed.object("a")).await), ErrorKind::VersionMismatch);
    locker.object("plain").copy_to(&packed.object("a")).await.unwrap();
    berth(&cluster, "cp packed/a packed/b");
    berth(&cluster, "mv packed/b packed/c");
    assert_same(&packed.object("c").get().await.unwrap(), &bytes, "through a codec");

    berth(&cluster, "mv -r data/ unlike/");
    assert_eq!(names(locker.objects("")).await, [""; 0]);
    assert_eq!(names(unlike.objects("")).await, ["plain", "sparse", "table"]);
    for name in ["plain", "sparse", "table"] {
        let copy = unlike.object(name);
        assert_eq!(owner(&copy).await.unwrap(), b"ana", "{name}");
        assert_eq!(Entry(&copy).describe(0, 0).await.unwrap().labels, labels, "{name}");
    }
    assert_same(&unlike.object("plain").get().await.unwrap(), &bytes, "in another tier");
    let sparse = unlike.object("sparse").stat().await.unwrap();
    assert_eq!((sparse.size, sparse.used_bytes), (1 << 41, 3));
    assert_eq!(
        unlike.object("sparse").read((1 << 40) - 1..(1 << 40) + 4).await.unwrap(),
        "\0far\0"
    );
    assert_table(&cluster, "unlike/table");
}
