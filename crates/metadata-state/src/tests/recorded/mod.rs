//! A released version's commands do today exactly what they did then.
//!
//! `e2e/stored/N.log` has a line for each command of one history: its bytes, and the checksum of
//! the state after it. The tests of `e2e/released` hold the released binary to the same lines.

mod history;

use std::fs;

use aws_lc_rs::digest::{Context, SHA256};

use super::*;

fn path(version: FormatVersion) -> String {
    format!("{}/../../e2e/stored/{version}.log", env!("CARGO_MANIFEST_DIR"))
}

fn checksum(records: &BTreeMap<Vec<u8>, Bytes>) -> String {
    let mut digest = Context::new(&SHA256);
    for part in records.iter().flat_map(|(key, value)| [&key[..], &value[..]]) {
        digest.update(&(part.len() as u64).to_be_bytes());
        digest.update(part);
    }
    hex::encode(&digest.finish().as_ref()[..8])
}

/// The number that an enum's variant has in the log.
fn variant(value: &impl Encodable) -> u8 {
    decode(&encode(value)[1..]).unwrap()
}

#[test]
fn each_command_of_version_1_leaves_the_state_that_it_left_in_the_release() {
    let mut records = BTreeMap::new();
    let [mut actions, mut changes, mut inputs] = [(); 3].map(|()| BTreeSet::new());
    for (number, line) in (1..).zip(fs::read_to_string(path(FormatVersion::FIRST)).unwrap().lines())
    {
        let (command, wanted) = line.split_once(' ').unwrap();
        let command = hex::decode(command).unwrap();
        let answer: Answer = decode(&apply(&mut records, &command).unwrap()).unwrap();
        let (stamp, decoded): (FormatVersion, Command) = decode(&command).unwrap();
        assert_eq!(checksum(&records), wanted, "after line {number}: {decoded:?}");
        // A leader of today must also write the command as the release did.
        assert_eq!(decoded.to_bytes(stamp), command, "line {number}: {decoded:?}");
        if answer.is_ok() {
            actions.insert(variant(&decoded.action));
            if let Action::Change { change, input, .. } = &decoded.action {
                changes.insert(variant(change));
                inputs.extend(input.as_ref().map(variant));
            }
        }
    }
    assert_eq!([actions, changes, inputs], [24, 35, 6].map(|count| (0..count).collect()));
}

#[test]
fn each_command_of_version_1_keeps_the_invariants() {
    let mut records = BTreeMap::new();
    for (number, line) in (1..).zip(fs::read_to_string(path(FormatVersion::FIRST)).unwrap().lines())
    {
        let (command, _) = line.split_once(' ').unwrap();
        apply(&mut records, &hex::decode(command).unwrap()).unwrap();
        invariants::assert_hold(&records, &format!("after line {number}"));
    }
}

#[test]
#[ignore = "records a new log: see docs/formats.md"]
fn write_a_log() {
    let version = FormatVersion(std::env::var("BERTH_ARCHIVE").unwrap().parse().unwrap());
    let mut records = BTreeMap::new();
    let line = |command: &Vec<u8>| {
        apply(&mut records, command).unwrap();
        format!("{} {}\n", hex::encode(command), checksum(&records))
    };
    let text: String = history::of_every_command(version).log.iter().map(line).collect();
    io::Write::write_all(&mut fs::File::create_new(path(version)).unwrap(), text.as_bytes())
        .unwrap();
}
