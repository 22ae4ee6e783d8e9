//! A few dozen seeds, the four sabotages, and a short run of real processes.
#![cfg(test)]

use std::io::Write;
use std::process::Command;

/// Whether it passed, and what it printed.
fn run(program: &str, arguments: &[&str]) -> (bool, String) {
    let output = Command::new(program).args(arguments).output().unwrap();
    (
        output.status.success(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned(),
    )
}

fn simulate(arguments: &[&str]) -> (bool, String) {
    run(env!("CARGO_BIN_EXE_berth-simulate"), arguments)
}

#[test]
fn seeded_faults_lose_nothing_and_the_cluster_heals() {
    let (passed, said) = simulate(&["0..24"]);
    assert!(passed && said.contains("0 of 24"), "{said}");
    // A summary counts only the calls that had their effect.
    let calls = "get put put-if append write-at truncate upload abort-upload delete list-insert \
                 list-remove list-members unknown snapshots clones copies spared coded \
                 conversions amid-faults";
    for call in calls.split(' ') {
        assert!(said.contains(&format!(" {call}=")), "no seed has any {call}: {said}");
    }
    assert!(said.contains("restored"), "{said}");
}

#[test]
fn a_seed_gives_the_same_history_each_time() {
    // This seed is coded, and also makes a backup and restores it.
    assert_eq!(simulate(&["1"]), simulate(&["1"]));
}

/// Asserts that some seed fails with the bug on, says one of `signs`, and passes without the bug.
/// The rarest bug shows in about one seed in eight, and any change to the code deals the seeds
/// anew.
#[track_caller]
fn assert_caught(sabotage: &str, signs: &[&str]) {
    let is_caught = |seed: u32| {
        let (passed, said) = simulate(&[&seed.to_string(), sabotage]);
        !passed && signs.iter().any(|sign| said.contains(sign))
    };
    let seed = (0..96).find(|seed| is_caught(*seed));
    let seed = seed.unwrap_or_else(|| panic!("no seed shows {sabotage}"));
    let (passed, said) = simulate(&[&seed.to_string()]);
    assert!(passed, "seed {seed} fails without {sabotage} too: {said}");
}

#[test]
fn an_answer_before_the_sync_is_caught() {
    // The bug loses log entries that a member has acknowledged. Each of these says just that, and
    // the seed decides which comes first.
    let signs = [
        // A member that knew an entry as committed is sent another for that index.
        "assertion failed: Some(log_id.to_ref()) <= self.committed()",
        // The members' checks find that one has forgotten what it acknowledged, and fence it.
        "started from an old copy of its directory",
        // A client sees that an answered write is gone.
        "not linearizable",
    ];
    assert_caught("answer-before-sync", &signs);
}

#[test]
fn a_read_from_a_stale_leader_is_caught() {
    assert_caught("stale-read", &["not linearizable"]);
}

#[test]
fn freeing_a_live_piece_is_caught() {
    assert_caught("free-live-piece", &["failed as corrupt"]);
}

#[test]
fn an_answer_with_too_few_shards_is_caught() {
    assert_caught("too-few-shards", &["has not survived the loss of one node"]);
}

#[test]
fn real_processes_under_kills_freezes_and_partitions_lose_nothing() {
    let can = Command::new("unshare")
        .args(["--net", "sh", "-c", "ip link add lan type bridge && nft list tables"])
        .output();
    if !can.is_ok_and(|output| output.status.success()) {
        assert!(
            std::env::var_os("BERTH_TEST_REQUIRE_ALL").is_none(),
            "this needs root, ip and nft"
        );
        // The test harness would swallow `eprintln!`.
        return writeln!(std::io::stderr(), "SKIPPED: this needs root, ip and nft").unwrap();
    }
    let (passed, said) = run(env!("CARGO_BIN_EXE_berth-chaos"), &["25"]);
    assert!(passed, "{said}");
}
