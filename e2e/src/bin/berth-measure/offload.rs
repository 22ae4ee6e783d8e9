//! Filters at the disks against the same at the client, over a link of 1 Gbit/s.

use std::fs;
use std::process::Command;
use std::time::Instant;

use berth_e2e::{Cluster, Setup};
use tempfile::TempDir;

use crate::link::Link;
use crate::load::{berth, succeed};
use crate::median;

/// The argument of the process that has a network namespace of its own.
pub const INSIDE: &str = "offload-in-namespace";
const BYTES: usize = 256 << 20;
const IMAGE_SIDE: usize = 245;
const IMAGES_PER_OBJECT: usize = 64;
const BLOWFISH: &str = "blowfish --arg -d --arg key=00112233445566778899aabbccddeeff";
const SELECT: &str = "select --arg format=fixed:8 --arg 'where=0:f64<0.126'";

pub fn run() {
    crate::link::enter(&[INSIDE]);
}

/// Evenly spread from 0 to 1.
fn fraction(number: usize) -> f64 {
    ((number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 11) as f64 / (1u64 << 53) as f64
}

/// Runs a line of shell in `dir`, with `berth` as the cluster's admin. Gives its seconds.
fn shell(cluster: &Cluster, dir: &TempDir, line: &str) -> f64 {
    let berth = cluster.cli(&[]);
    let mut shell = Command::new("bash");
    shell
        .args(["-o", "pipefail", "-ec", &format!("berth() {{ \"$0\" \"$@\"; }}; {line}")])
        .arg(berth.get_program());
    shell.envs(berth.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let started = Instant::now();
    succeed(shell.current_dir(dir));
    started.elapsed().as_secs_f64()
}

fn make_inputs(dir: &TempDir) {
    let write = |name: &str, bytes: &[u8]| {
        fs::write(dir.path().join(name), bytes).expect("a file can be written")
    };
    let line = |number| format!("{:.15} record {number:028}\n", fraction(number));
    write("lines", (0..BYTES / 54).map(line).collect::<String>().as_bytes());
    write(
        "doubles",
        &(0..BYTES / 8).flat_map(|number| fraction(number).to_le_bytes()).collect::<Vec<_>>(),
    );
    let mut image = format!("P5 {IMAGE_SIDE} {IMAGE_SIDE} 255\n").into_bytes();
    image.extend(
        (0..IMAGE_SIDE * IMAGE_SIDE).map(|at| (at / IMAGE_SIDE * (at % IMAGE_SIDE) / 40) as u8),
    );
    fs::create_dir(dir.path().join("images")).expect("a folder can be made");
    for number in 0..BYTES / image.len() / IMAGES_PER_OBJECT {
        write(&format!("images/{number}"), &image.repeat(IMAGES_PER_OBJECT));
    }
}

pub fn inside() {
    let link = Link::up();
    // In memory, so that the client's disk is not what is measured.
    let dir = TempDir::with_prefix_in("berth-offload-", "/dev/shm").expect("a folder can be made");
    make_inputs(&dir);
    let at = |get: &str| ["osd", "client"].map(|place| format!("berth get {get} --at {place}"));
    let cases = [
        ("selection", at("data/lines $out --function select --arg 'where=1<0.126'")),
        ("Sobel", at("-r data/images $out --function sobel --arg threshold=64")),
        ("Blowfish", at(&format!("data/cipher $out --function {BLOWFISH}"))),
        (
            "Blowfish, then selection",
            [
                format!("berth get data/attached $out --function {SELECT}"),
                format!(
                    "berth get data/cipher - --function {BLOWFISH} --at client | berth function run {SELECT} >$out"
                ),
            ],
        ),
    ];
    println!(
        "| work | osd-nodes | at the disks | at the client | time saved |\n|---|---|---|---|---|"
    );
    let mut rows = Vec::new();
    for nodes in [1, 2, 4] {
        let cluster = Setup::new().measuring().osds(nodes).disk_size("2Gi").start();
        berth(&cluster, &["locker", "create", "data", "--replicas", "1"]);
        let encrypt = BLOWFISH.replace(" --arg -d", "");
        let load = format!(
            "berth put lines data/; berth put -r images data/images
            for name in cipher attached; do berth function run {encrypt} <doubles | berth put - data/$name; done
            berth function attach {BLOWFISH} data/attached --on read"
        );
        shell(&cluster, &dir, &load);
        link.slow();
        for (order, (name, lines)) in cases.iter().enumerate() {
            let [disks, client] = [0, 1].map(|place| {
                median([(); 3].map(|()| {
                    shell(&cluster, &dir, &format!("rm -rf out{place}"));
                    shell(&cluster, &dir, &format!("out=out{place}; {}", lines[place]))
                }))
            });
            shell(&cluster, &dir, "diff -r out0 out1");
            let saved = (1.0 - disks / client) * 100.0;
            rows.push((
                order,
                format!("| {name} | {nodes} | {disks:.2} s | {client:.2} s | {saved:.0}% |"),
            ));
        }
        link.fast();
    }
    rows.sort_by_key(|(order, _)| *order);
    rows.iter().for_each(|(_, row)| println!("{row}"));
}
