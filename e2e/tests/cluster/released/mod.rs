//! This build beside the released one, which `e2e/released/test` builds and names.

mod erasure;
mod long_records;
mod replay;
mod rolling;
mod traffic;

use std::fs;
use std::path::{Path, PathBuf};

use berth_e2e::{Setup, built, released, s3};

use crate::fixture::{fails_with, json, succeeds};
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

#[test]
#[ignore = "needs the released build: run e2e/released/test"]
fn access_settings_wait_for_version_2_and_then_hold_for_the_released_client() {
    let mut cluster = stored::unpack(&Path::new(ARCHIVES).join("1.tar.zst"));
    cluster.restart();
    let deny = r#"{"Version": "2012-10-17", "Statement": {"Effect": "Deny", "Principal": "*",
        "Action": "s3:GetObject", "Resource": "arn:aws:s3:::vault/hidden"}}"#;
    let rows = "id,name\n1,ana\n2,bo\n";
    fs::write(cluster.scratch().join("deny.json"), deny).unwrap();
    fs::write(cluster.scratch().join("rows.csv"), rows).unwrap();
    succeeds(&cluster, &["locker", "create", "vault"]);
    let commands: [&[&str]; 6] = [
        &["locker", "update", "vault", "--encrypt"],
        &["locker", "update", "vault", "--public"],
        &["policy", "set", "vault", "deny.json"],
        &["public-access", "forbid"],
        &["key", "temporary", "job"],
        &["audit"],
    ];
    commands.iter().for_each(|command| fails_with(&cluster, command, "version 2"));
    succeeds(&cluster, &["upgrade", "finish"]);
    commands.iter().for_each(|command| _ = succeeds(&cluster, command));

    cluster.set_program(&old_berth());
    succeeds(&cluster, &["put", "rows.csv", "vault/open"]);
    succeeds(&cluster, &["put", "rows.csv", "vault/hidden"]);
    succeeds(&cluster, &["table", "import", "rows.csv", "vault/table"]);
    assert_eq!(succeeds(&cluster, &["get", "vault/open", "-"]), rows);
    assert!(succeeds(&cluster, &["table", "scan", "vault/table"]).contains("ana"));
    fails_with(&cluster, &["get", "vault/hidden", "-"], "policy denies");

    cluster.set_program(&built());
    assert_eq!(json(&cluster, &["stat", "vault/open"])["encrypted"], true);
    assert!(succeeds(&cluster, &["audit", "--locker", "vault"]).contains("hidden"));
}
