//! Functions: filters on reads and writes, codecs, monitors, their limits and their signatures.

mod codecs;
mod examples;
mod filters;
mod limits;
mod management;
pub mod modules;
mod sharing;

use std::process::Output;

use berth_client::{Bytes, Call, Object, ReadOptions, Result};
use berth_e2e::Cluster;

const KEY: &str = "key=5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e70123";

/// A name and its arguments, between spaces.
fn call(words: &str) -> Call {
    let mut words = words.split(' ');
    let call = Call::new(words.next().unwrap());
    words.fold(call, Call::arg)
}

async fn through(object: &Object, words: &str) -> Result<Bytes> {
    object.open_with(.., ReadOptions::new().function(call(words))).await?.into_bytes().await
}

async fn raw(object: &Object) -> Result<Bytes> {
    object.open_with(.., ReadOptions::new().raw()).await?.into_bytes().await
}

/// Runs `berth` with these words, and `input` on stdin.
fn try_cli(cluster: &Cluster, words: &str, input: &[u8]) -> Output {
    let path = cluster.scratch().join("stdin");
    std::fs::write(&path, input).unwrap();
    let words: Vec<_> = words.split(' ').collect();
    cluster.cli(&words).stdin(std::fs::File::open(path).unwrap()).output().unwrap()
}

#[track_caller]
fn cli(cluster: &Cluster, words: &str, input: &[u8]) -> Vec<u8> {
    let output = try_cli(cluster, words, input);
    assert!(output.status.success(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[track_caller]
fn assert_says<T>(outcome: Result<T>, words: &str) {
    let error = outcome.err().unwrap_or_else(|| panic!("no error says {words:?}")).to_string();
    assert!(error.contains(words), "{error:?} does not say {words:?}");
}

fn save(cluster: &Cluster, name: &str, bytes: &[u8]) {
    std::fs::write(cluster.scratch().join(name), bytes).unwrap();
}

/// Numbered lines, of which every eighth is an error.
fn log(lines: usize) -> String {
    let line =
        |n| format!("{n} {} in request {}\n", if n % 8 == 0 { "ERROR" } else { "info" }, n * 7919);
    (0..lines).map(line).collect()
}

fn errors_of(log: &str) -> String {
    log.split_inclusive('\n').filter(|line| line.contains("ERROR")).collect()
}
