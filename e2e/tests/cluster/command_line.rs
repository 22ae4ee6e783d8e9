//! Real files and pipes through the `berth` command.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use berth_client::{LockerOptions, Safety};
use berth_e2e::{Cluster, Process, Setup, Signal, until, until_blocking};

use crate::fixture::{STRIPE, assert_same, disks, names, noise, start, until_safety};
use crate::wire::{Wire, admin_key, first_copy};

/// Runs a command that must succeed, and returns its output.
#[track_caller]
fn run(cluster: &Cluster, arguments: &[&str]) -> Vec<u8> {
    let output = cluster.cli(arguments).output().unwrap();
    assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Every file under `root`, by its path from there.
fn files(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                found.insert(path.strip_prefix(root).unwrap().into(), fs::read(&path).unwrap());
            }
        }
    }
    found
}

#[test]
fn a_tree_goes_in_and_comes_out_byte_for_byte() {
    let cluster = Setup::new().start();
    let folders = ["", "a/", "a/b/c/", "with space/", ".hidden/", "żółw/名前/", "-dash/..a/"];
    let sizes = [0, 1, 4096, 777, 70_000, 12_345];
    let tree = cluster.scratch().join("tree");
    for (n, (folder, len)) in folders.iter().cycle().zip(sizes.iter().cycle()).take(120).enumerate()
    {
        fs::create_dir_all(tree.join(folder)).unwrap();
        fs::write(tree.join(format!("{folder}file {n}")), noise(n as u64, *len)).unwrap();
    }
    fs::write(tree.join("three stripes"), noise(0, (8 << 20) + 1)).unwrap();
    fs::write(tree.join("n".repeat(255)), "the longest name of a file").unwrap();

    run(&cluster, &["locker", "create", "docs"]);
    run(&cluster, &["put", "-r", "tree", "docs/"]);
    run(&cluster, &["get", "-r", "docs/", "out"]);
    let sent = files(&tree);
    let received = files(&cluster.scratch().join("out"));
    assert_eq!(received.keys().collect::<Vec<_>>(), sent.keys().collect::<Vec<_>>());
    for (path, bytes) in sent {
        assert_same(&received[&path], &bytes, &path.to_string_lossy());
    }
}

#[test]
fn a_pipe_that_is_larger_than_the_clients_memory_goes_in_and_comes_out() {
    const RESIDENT_MAX_BYTES: u64 = 100 << 20;
    const CHUNKS: u64 = 160;
    let cluster = Setup::new().osds(1).disk_size("192Mi").start();
    run(&cluster, &["locker", "create", "pipe"]);
    let body = noise(1, 1 << 20);
    let chunk = |n: u64| [&n.to_be_bytes()[..], &body].concat();

    let mut put = Process::spawn(cluster.cli(&["put", "-", "pipe/a"]).stdin(Stdio::piped()));
    let mut input = put.stdin().unwrap();
    (0..CHUNKS).for_each(|n| input.write_all(&chunk(n)).unwrap());
    let put_bytes = put.peak_resident_bytes();
    drop(input);
    assert!(put.wait().unwrap().success());

    let mut get = Process::spawn(cluster.cli(&["get", "pipe/a", "-"]).stdout(Stdio::piped()));
    let mut output = get.stdout().unwrap();
    let mut found = chunk(0);
    let mut get_bytes = 0;
    for n in 0..CHUNKS {
        // It cannot end while this much is unread.
        if n == CHUNKS - 2 {
            get_bytes = get.peak_resident_bytes();
        }
        output.read_exact(&mut found).unwrap();
        assert_same(&found, &chunk(n), &format!("chunk {n}"));
    }
    assert_eq!(output.read(&mut found).unwrap(), 0);
    assert!(get.wait().unwrap().success());
    println!("resident at most: put {} MiB, get {} MiB", put_bytes >> 20, get_bytes >> 20);
    assert!(put_bytes.max(get_bytes) < RESIDENT_MAX_BYTES);
}

#[tokio::test]
async fn odd_names_and_empty_objects_pass_through_the_command_line() {
    let (cluster, _, locker) = start(Setup::new()).await;
    fs::write(cluster.scratch().join("empty"), "").unwrap();
    let all = ["../up", "/lead", "a b", "a//b", &"é".repeat(512)];
    for name in all {
        run(&cluster, &["put", "empty", &format!("data/{name}")]);
        assert_eq!(run(&cluster, &["get", &format!("data/{name}"), "-"]), b"");
    }
    assert_eq!(names(locker.objects("")).await, all);
}

#[tokio::test]
async fn a_recursive_get_writes_nothing_outside_its_folder() {
    let (cluster, _, locker) = start(Setup::new()).await;
    // Deep enough that every name below would still land in the test's own folder.
    let home = cluster.scratch().join("home");
    let out = home.join("one/two/out");
    let elsewhere = home.join("elsewhere");
    fs::create_dir_all(&out).unwrap();
    fs::create_dir_all(&elsewhere).unwrap();
    fs::write(elsewhere.join("victim"), "untouched").unwrap();
    std::os::unix::fs::symlink(&elsewhere, out.join("linked-folder")).unwrap();
    std::os::unix::fs::symlink(elsewhere.join("victim"), out.join("linked-file")).unwrap();
    let absolute = elsewhere.join("absolute").display().to_string();
    let escapes = ["../up", "../../up", "a/../../up", "..", "./../up", &absolute];
    for name in escapes.into_iter().chain(["linked-folder/in", "linked-file", "plain"]) {
        locker.object(name).put("object").await.unwrap();
    }

    let output = cluster.cli(&["get", "-r", "data/"]).arg(&out).output().unwrap();
    assert!(!output.status.success(), "it left objects out, and did not say so");
    assert_eq!(fs::read(out.join("plain")).unwrap(), b"object");
    fs::remove_dir_all(out).unwrap();
    assert_eq!(files(&home), [("elsewhere/victim".into(), b"untouched".to_vec())].into());
}

#[tokio::test]
async fn a_get_that_is_killed_leaves_nothing_under_the_final_name() {
    let (cluster, client, locker) = start(Setup::new().osds(2)).await;
    client.update_locker("data", LockerOptions::new().replicas(1)).await.unwrap();
    until_safety(&client, Safety::Safe).await;
    locker.object("a").put(noise(1, 16 * STRIPE)).await.unwrap();
    let is_on_both = async || disks(&client).await.iter().all(|disk| disk.pieces > 0);
    until("each node has some of the object", is_on_both).await;
    // The node that does not have the object's start is frozen.
    let wire = Wire::open(&cluster, &admin_key(&cluster)).await;
    let (_, first) = first_copy(&wire.locate("data", "a").await);
    let other = cluster.osds.iter().find(|osd| osd.address() != first).unwrap();
    other.process().signal(Signal::STOP);

    let out = cluster.scratch().join("out");
    fs::create_dir(&out).unwrap();
    let mut get = Process::spawn(&mut cluster.cli(&["get", "data/a", "out/a"]));
    until_blocking("it has written the start", || {
        files(&out).values().any(|bytes| !bytes.is_empty())
    });
    get.kill();
    assert!(!out.join("a").exists());
}

/// Runs a command that must succeed, given as words between spaces, and returns its output.
#[track_caller]
fn say(cluster: &Cluster, line: &str) -> String {
    String::from_utf8(run(cluster, &line.split(' ').collect::<Vec<_>>())).unwrap()
}

#[test]
fn the_command_line_reaches_parts_of_objects_attributes_lists_and_maps() {
    let cluster = Setup::new().start();
    fs::write(cluster.scratch().join("abc"), "abc").unwrap();
    for line in [
        "locker create docs",
        "put abc docs/a --offset 2",
        "put abc docs/a --append",
        "truncate docs/a 7",
        "put abc docs/b --if-absent --attr owner=ana",
        "attr set docs/a owner=ben",
        "list create docs/inbox",
        "list insert docs/inbox b a",
        "map create docs/boxes",
        "map set docs/boxes in inbox",
    ] {
        say(&cluster, line);
    }
    for (line, wanted) in [
        ("get docs/a -", "\0\0abcab"),
        ("get docs/a - --range 3-5", "bca"),
        ("ls docs", "a\nb"),
        ("attr get docs/b owner", "ana"),
        ("list members docs/inbox", "b\na"),
        ("list query docs/inbox owner=ben", "a"),
        ("map get docs/boxes in", "inbox"),
    ] {
        assert_eq!(say(&cluster, line).trim_end(), wanted, "{line}");
    }
    say(&cluster, "rm docs/b");
    assert_eq!(say(&cluster, "list members docs/inbox"), "a\n");

    let refused = cluster.cli(&["locker", "delete", "docs"]).output().unwrap();
    assert!(!refused.status.success());
    assert!(String::from_utf8_lossy(&refused.stderr).contains("--force"));
    say(&cluster, "locker delete docs --force");
    assert!(!say(&cluster, "locker list").contains("docs"));
}

#[tokio::test]
async fn a_key_that_the_command_line_prints_has_its_permissions_until_it_is_revoked() {
    let (cluster, _, locker) = start(Setup::new()).await;
    locker.object("a").put("bytes").await.unwrap();
    let exports = say(&cluster, "key create reader --locker data --allow read");
    let variables =
        exports.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
    let variables = variables.map(|(name, value)| (name, value.trim_matches('\'')));
    let as_reader = |words: &[&str]| cluster.cli(words).envs(variables.clone()).output().unwrap();
    assert_eq!(as_reader(&["get", "data/a", "-"]).stdout, b"bytes");
    assert!(!as_reader(&["rm", "data/a"]).status.success());
    say(&cluster, "key revoke reader");
    assert!(!as_reader(&["get", "data/a", "-"]).status.success());
}

#[test]
fn a_new_key_says_what_it_was_granted_and_warns_where_the_flags_mislead() {
    let cluster = Setup::new().start();
    say(&cluster, "locker create a");
    say(&cluster, "locker create b");
    let told = |line: &str| {
        let output = cluster.cli(&line.split(' ').collect::<Vec<_>>()).output().unwrap();
        assert!(output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    let both = "note: key even was granted read in each of the lockers a, b\n";
    assert_eq!(told("key create even --locker a --allow read --locker b --allow read"), both);
    assert!(told("key create all").contains("in every locker, present and future"));
    let uneven = told("key create uneven --locker a --allow read --locker b --allow read,write");
    assert!(
        uneven.contains("read,write in each of the lockers a, b\nwarning: every --allow"),
        "{uneven}"
    );
}
