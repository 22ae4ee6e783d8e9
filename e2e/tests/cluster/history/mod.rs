//! Copies, versions, locks, snapshots and clones, through the library and the command line.

mod copies;
mod functions;
mod keys;
mod snapshots;
mod survival;
mod versions;

use berth_e2e::Cluster;
use serde_json::Value;

use crate::fixture::{self, succeeds};

/// Runs a command that has no argument with a space, and gives what it printed.
#[track_caller]
fn berth(cluster: &Cluster, line: &str) -> String {
    succeeds(cluster, &words(line))
}

#[track_caller]
fn json(cluster: &Cluster, line: &str) -> Value {
    fixture::json(cluster, &words(line))
}

#[track_caller]
fn fails_with(cluster: &Cluster, line: &str, said: &str) {
    fixture::fails_with(cluster, &words(line), said);
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

/// Makes a table with the column `n`, from 1 to 20,000.
fn import_table(cluster: &Cluster, name: &str) {
    let rows: String = (1..=20_000).map(|n| format!("{n}\n")).collect();
    std::fs::write(cluster.scratch().join("rows.csv"), format!("n\n{rows}")).unwrap();
    berth(cluster, &format!("table import rows.csv {name}"));
}

#[track_caller]
fn assert_table(cluster: &Cluster, name: &str) {
    let found = berth(cluster, &format!("table scan {name} --where n>19998 --format csv"));
    assert_eq!(found, "n\n19999\n20000\n", "{name}");
}
