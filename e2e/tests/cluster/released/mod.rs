//! This build beside the released one, which `e2e/released/test` builds and names.

mod long_records;
mod replay;
mod rolling;
mod traffic;

use std::path::{Path, PathBuf};

use berth_e2e::{Setup, released, s3};

use crate::fixture::succeeds;
use crate::stored::{self, ARCHIVES};

fn old_berth() -> PathBuf {
    released().join("berth")
}

#[test]
#[ignore = "needs the released build: run e2e/released/test"]
fn the_released_examples_still_apply_without_kubernetes() {
    let cluster = Setup::new().start();
    for (file, locker) in [("locker.yaml", "checkpoints"), ("functions.yaml", "archive")] {
        let example = released().join("source/examples").join(file);
        succeeds(&cluster, &["apply", "-f", example.to_str().unwrap(), "--secrets", "secrets"]);
        succeeds(&cluster, &["locker", "show", locker]);
    }
}

#[test]
#[ignore = "needs the released build: run e2e/released/test"]
fn a_newer_checksum_waits_for_version_2_and_then_hides_no_object_from_the_released_client() {
    let mut cluster = stored::unpack(&Path::new(ARCHIVES).join("1.tar.zst"));
    cluster.restart();
    succeeds(&cluster, &["locker", "create", "sums"]);
    let gateway = cluster.gateways[0].address().parse().unwrap();
    let mut connection = s3::Connection::open(gateway, cluster.s3_key()).unwrap();
    let query = "x-amz-checksum-algorithm=SHA512";
    let mut put = || connection.call_with("PUT", "/sums/summed", query, b"bytes").map(drop);
    let refusal = put().unwrap_err().to_string();
    assert!(refusal.contains("501") && refusal.contains("needs version 2"), "{refusal}");

    succeeds(&cluster, &["upgrade", "finish"]);
    put().unwrap();
    cluster.set_program(&old_berth());
    assert!(succeeds(&cluster, &["ls", "sums"]).contains("summed"));
    assert_eq!(succeeds(&cluster, &["get", "sums/summed", "-"]), "bytes");
}
