//! What an earlier version stored opens, whole, in this one. `e2e/stored` has a cluster's directory
//! for each version of the formats. Those archives are never made again or changed.

pub mod making;

use std::fs::{self, File};
use std::path::Path;

use berth_client::s3::Entry;
use berth_client::{AccessKey, AttributeKey, ErrorKind};
use berth_e2e::{Cluster, Setup};

use crate::fixture::{STRIPE, assert_same, connect_as, names, refusal, scrub, succeeds};

pub const ARCHIVES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/stored");
/// The first is in the snapshot, and the second only in the log.
pub const LOCKERS: [&str; 2] = ["early", "late"];
const LAYOUTS: [&str; 3] = ["nsm", "dsm", "csm"];
const CODECS: [&str; 3] = ["zstd", "aes-256-gcm", "blowfish"];

fn setup() -> Setup {
    Setup::new().osds(1).disk_size("32Mi").without_tls()
}

/// No library makes these, so no upgrade of one changes them.
fn bytes(len: usize) -> Vec<u8> {
    (0..len).map(|at| (at % 251 + at / 4096) as u8).collect()
}

/// Enough records for two of CSM's tiles, with a null in each field.
fn csv() -> String {
    let record = |at: u32| {
        format!(
            "{at},{},{}.25,2024-01-{:02},word{},{}.5\n",
            at.is_multiple_of(3),
            at % 90,
            at % 28 + 1,
            at % 7,
            at % 9
        )
    };
    format!(
        "id,flag,price,day,word,weight\n9000,,,,,\n{}",
        (0..9000).map(record).collect::<String>()
    )
}

fn say(cluster: &Cluster, line: &str) -> String {
    succeeds(cluster, &line.split(' ').collect::<Vec<_>>())
}

/// A stopped cluster that has the archive's files.
pub fn unpack(archive: &Path) -> Cluster {
    let mut cluster = setup().start();
    cluster.kill();
    fs::remove_dir_all(cluster.dir()).unwrap();
    let unpacked = zstd::Decoder::new(File::open(archive).unwrap()).unwrap();
    tar::Archive::new(unpacked).unpack(cluster.dir()).unwrap();
    cluster
}

/// Reads back all that [`making::fill`] stored under these names. It can be done only once.
pub async fn check(cluster: &Cluster, lockers: &[&str]) {
    let client = cluster.client().await;
    for &name in lockers {
        let (locker, tables) = (client.locker(name), format!("{name}-tables"));
        let get = async |name: &str| locker.object(name).get().await.unwrap();
        let info = locker.info().await.unwrap();
        assert_eq!((info.quota_bytes, info.limit_bytes_per_s), (Some(1 << 30), Some(90_000_000)));
        assert!(info.reservation.is_some() && info.stripe_bytes == STRIPE as u32);

        assert_same(&get("small").await, &bytes(100), "small");
        assert_same(&get("large").await, &bytes(6 * STRIPE + 1), "large");
        let sparse =
            [&bytes(10)[..], &bytes(100), &bytes(STRIPE)[110..], &vec![0; STRIPE], &bytes(100)];
        assert_same(&get("sparse").await, &sparse.concat(), "sparse");
        assert_eq!(refusal(locker.object("deleted").get().await), ErrorKind::NotFound);
        let attributes = locker.object("small").attributes().get().await.unwrap();
        assert_eq!(attributes.get(&"owner".into()).unwrap(), b"ana");
        assert_eq!(attributes.get(&AttributeKey::Numbered(0x1_0000, 1)).unwrap(), b"numbered");
        assert_eq!(say(cluster, &format!("attr get {name} team")).trim(), "storage");
        assert_eq!(names(locker.list("list").members()).await, ["small", "large"]);
        assert_eq!(say(cluster, &format!("map get {name}/map key")).trim(), "list");

        for codec in CODECS {
            assert_same(&get(codec).await, &bytes(STRIPE + 5), codec);
        }
        assert_eq!(get("filtered").await, "LOUD");

        let (object, unfinished) = (locker.object("parts"), locker.object("unfinished"));
        assert_same(&get("parts").await, &[bytes(STRIPE), bytes(100)].concat(), "parts");
        let described = Entry(&object).describe(0, 2).await.unwrap();
        assert_eq!(
            (described.info.digest.unwrap().md5, described.labels),
            ([7; 16], making::labels())
        );
        assert_eq!(
            Vec::from_iter(described.parts.iter().map(|part| part.size)),
            [STRIPE as u64, 100]
        );
        let upload = fs::read_to_string(cluster.dir().join(format!("{name}.upload"))).unwrap();
        making::complete(&unfinished, upload.parse().unwrap()).await;
        assert_same(&get("unfinished").await, &get("parts").await, "unfinished");

        for layout in LAYOUTS {
            let table = format!("{tables}/{layout}");
            assert!(say(cluster, &format!("table scan {table}")) == csv(), "{table}");
            let total =
                say(cluster, &format!("table scan {table} --total sum(price) --where id<90"));
            assert_eq!(total, "sum(price)\n4027.50\n");
            say(cluster, &format!("get {table} plain"));
            say(cluster, &format!("table import plain {tables}/again"));
            assert!(say(cluster, &format!("table scan {tables}/again")) == csv(), "{table}");
        }

        let key = fs::read_to_string(cluster.dir().join(format!("{name}.key"))).unwrap();
        let (id, secret) = key.split_once(' ').unwrap();
        let tenant = connect_as(cluster, AccessKey::new(id, secret)).await.locker(name);
        assert_same(&tenant.object("small").get().await.unwrap(), &bytes(100), "by its key");
        assert_eq!(refusal(tenant.object("small").delete().await), ErrorKind::Denied);
        assert!(say(cluster, "function trust").contains(name));
    }
    let report = scrub(&client).await;
    assert!(report.copies > 50 && report.damaged_copies == 0, "{report:?}");
}

fn archives() -> Vec<std::path::PathBuf> {
    let files = fs::read_dir(ARCHIVES).unwrap().map(|entry| entry.unwrap().path());
    let archives: Vec<_> = files.filter(|path| path.extension() == Some("zst".as_ref())).collect();
    assert!(!archives.is_empty());
    archives
}

#[tokio::test]
async fn each_stored_directory_opens_as_it_is_and_from_its_snapshot_and_log() {
    for archive in archives() {
        for rebuilds in [false, true] {
            let mut cluster = unpack(&archive);
            if rebuilds {
                fs::remove_dir_all(cluster.metadata[0].dir().join("data/sled")).unwrap();
            }
            cluster.restart();
            check(&cluster, &LOCKERS).await;
        }
    }
}

#[tokio::test]
async fn each_stored_backup_restores() {
    for archive in archives() {
        let mut cluster = unpack(&archive);
        let (data, aside) =
            (cluster.metadata[0].dir().join("data"), cluster.scratch().join("disk"));
        fs::remove_dir_all(&data).unwrap();
        // This run writes the servers' settings and the admin's variables, and must not see the disk.
        let disk = cluster.osds[0].dir().join("berth.disk");
        fs::rename(&disk, &aside).unwrap();
        cluster.restart();
        cluster.kill();
        fs::rename(&aside, &disk).unwrap();
        fs::remove_dir_all(&data).unwrap();
        cluster.metadata[0].start();
        succeeds(&cluster, &["restore", cluster.dir().join("backup").to_str().unwrap()]);
        cluster.restart();
        check(&cluster, &LOCKERS).await;
    }
}
