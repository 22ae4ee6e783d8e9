//! The steps that docs/operations.md gives for the chart's metadata servers.

use std::io::Seek;

use crate::kubectl::{project_file, until};
use crate::release::{MEMBERS, Release};
use crate::workload::Workload;

/// Does not wait: new members are not ready until they are added, nor osd-nodes until a restore.
fn start_upgrade(release: &Release, flags: &[&str]) {
    let chart = project_file("charts/berth");
    release.helm(&[&["upgrade", "berth", &chart, "--reuse-values"], flags].concat());
}

pub fn members_are_removed_and_added(release: &Release, workload: &Workload) {
    let home = &release.home;
    let members = || release.show("status")["members"].as_array().unwrap().len();
    let address = |n| format!("berth-metadata-{n}.berth-members.{}.svc.cluster.local:7410", home.0);

    for n in [2, 1] {
        release.admin(&format!("member remove {}", address(n))).unwrap();
    }
    start_upgrade(release, &["--set=metadata.replicas=1"]);
    home.must("delete pvc/data-berth-metadata-1 pvc/data-berth-metadata-2 --timeout 2m");
    home.must("rollout status statefulset/berth-metadata --timeout 4m");
    assert_eq!(members(), 1);
    workload.verify();

    start_upgrade(release, &["--set=metadata.replicas=3"]);
    for n in [1, 2] {
        until(|| release.admin(&format!("member add {}", address(n))).is_ok());
    }
    home.must("rollout status statefulset/berth-metadata --timeout 4m");
    release.until_whole();
}

pub fn a_backup_outlives_every_member(release: &Release, _: &Workload) {
    let home = &release.home;
    let id = release.show("status")["id"].clone();
    let mut backup = tempfile::tempfile().unwrap();
    let mut save = home.command("exec berth-metadata-0 -- berth backup -");
    assert!(save.stdout(backup.try_clone().unwrap()).status().unwrap().success());

    home.must("delete statefulset/berth-metadata --cascade=foreground --timeout 2m");
    home.must(&format!("delete pvc {MEMBERS} --timeout 2m"));
    start_upgrade(release, &[]);
    home.must("rollout status statefulset/berth-metadata --timeout 4m");
    assert_ne!(release.show("status")["id"], id);
    // The operator makes its lockers anew in the empty cluster, which must not stop the restore.
    until(|| release.admin("locker show data").is_ok());

    backup.rewind().unwrap();
    let mut restore = home.command("exec -i berth-metadata-0 -- berth restore -");
    assert!(restore.stdin(backup).status().unwrap().success());
    release.until_whole();
    release.admin("scrub").unwrap();
    assert_eq!(release.show("status")["id"], id);
}
