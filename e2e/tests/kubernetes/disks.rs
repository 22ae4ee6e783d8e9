//! An osd-node that finds something else where its disk was.

use berth_e2e::Setup;
use serde_json::json;

use crate::kubectl::{pod, until_shows};
use crate::release::{OSDS, Release};
use crate::workload::Workload;

pub fn a_wrong_disk_is_named_and_left_alone(release: &Release, workload: &Workload) {
    let home = &release.home;
    let mut spec = home.json(&format!("pods {OSDS}"))["items"][0]["spec"].clone();
    let node = spec["nodeName"].as_str().unwrap().to_owned();
    let ours = format!("pods {OSDS} --field-selector spec.nodeName={node}");
    let restart = || home.must(&format!("delete {ours}"));
    let until_said = |words, pods: &str| {
        until_shows(words, || home.field(pods, "..containerStatuses[0]..terminated.message"))
    };

    spec["restartPolicy"] = "Never".into();
    home.apply(&pod("second", spec));
    until_said("is in use", "pod/second");

    home.start_janitor(&node, json!({ "hostPath": { "path": release.host_dir } }));
    home.janitor("mv /volume/disk /volume/away", b"");
    restart();
    until_said("it is empty, and disk", &ours);
    assert_eq!(home.janitor("ls -A /volume/disk", b""), "");
    workload.verify();

    let mut earlier = Setup::new().osds(1).disk_size("32Mi").start();
    earlier.kill();
    let bytes = std::fs::read(earlier.osds[0].dir().join("berth.disk")).unwrap();
    let digest = home.janitor(
        "cd /volume; cat >earlier; chmod 666 earlier; mv earlier disk/berth.disk; sha256sum disk/*",
        &bytes,
    );
    restart();
    until_said("belongs to cluster", &ours);
    assert_eq!(home.janitor("cd /volume; sha256sum disk/*", b""), digest);

    home.janitor("cd /volume; rm -r disk; mv away disk", b"");
    restart();
    home.must("delete pod janitor second");
    release.until_whole();
}
