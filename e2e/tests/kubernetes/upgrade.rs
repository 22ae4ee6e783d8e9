//! From the released chart and image to today's, back, and forward again, under the released client.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::api::apply_definitions;
use crate::kubectl::{project_file, released_file, until, variable};
use crate::release::{OSDS, Release};
use crate::workload::Workload;

const GROUP_LABEL: &str = "test.berth.dev/group";

fn image_flags(image: &str) -> String {
    let (repository, tag) = image.rsplit_once(':').unwrap();
    format!("--set=image.repository={repository},image.tag={tag}")
}

/// Waits until the installation is whole, and every pod runs `image`.
fn until_all_run(release: &Release, image: &str) {
    until(|| release.pods().iter().all(|pod| pod["spec"]["containers"][0]["image"] == image));
    release.until_whole();
}

/// The fewest osd-nodes that were running, and not told to stop, at any look while `work` ran.
fn fewest_nodes_during(release: &Release, work: impl FnOnce()) -> usize {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let runs = |pod: &&Value| {
        pod["metadata"]["deletionTimestamp"].is_null()
            && pod["status"]["containerStatuses"][0]["state"]["running"].is_object()
    };
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut fewest = usize::MAX;
            while !done.load(Relaxed) {
                let pods = release.home.json(&format!("pods {OSDS}"));
                fewest = fewest.min(pods["items"].as_array().unwrap().iter().filter(runs).count());
                thread::sleep(Duration::from_millis(500));
            }
            fewest
        });
        let ends_the_watch = Done(&done);
        work();
        drop(ends_the_watch);
        watcher.join().unwrap()
    })
}

/// The released chart with its own image, and two groups of osd-nodes.
fn install_released(old_image: &str) -> Release {
    let release = Release::prepare("upgrade");
    let nodes = release.home.field("nodes", ".items[*].metadata.name");
    for (node, group) in nodes.split(' ').zip(["a", "b", "b"]) {
        release.home.must(&format!("label --overwrite node {node} {GROUP_LABEL}={group}"));
    }
    let disk = json!({ "directory": format!("{}/disk", release.host_dir), "size": "1Gi" });
    let group =
        |name| json!({ "name": name, "nodeSelector": { GROUP_LABEL: name }, "disks": [disk] });
    let release = release.with(json!({ "osd": { "groups": [group("a"), group("b")] } }));
    apply_definitions(&release.home, &released_file("crds"));
    release.upgrade_to(&released_file("charts/berth"), &[&image_flags(old_image)]);
    release
}

#[test]
#[ignore = "needs a Kubernetes cluster: run e2e/kube/test"]
fn a_released_installation_goes_forward_back_and_forward_and_the_operator_finishes_it() {
    let old_image = variable("BERTH_TEST_RELEASED_IMAGE");
    let new_image = variable("BERTH_TEST_IMAGE");
    let release = install_released(&old_image);
    let workload = Workload::start_released(&release);
    let go_forward = |flags: &[&str]| {
        let (chart, image) = (project_file("charts/berth"), image_flags(&new_image));
        let fewest = fewest_nodes_during(&release, || {
            release.helm(
                &[&["upgrade", "berth", &chart, &image, "--wait", "--timeout=8m"], flags].concat(),
            );
            until_all_run(&release, &new_image);
        });
        assert_eq!(fewest, 2, "the groups of osd-nodes must restart one pod at a time");
    };
    let active = || release.show("upgrade status")["active"].clone();

    workload.under_load(|| {
        apply_definitions(&release.home, &project_file("crds"));
        // These values have none of the settings that today's chart added.
        go_forward(&["--reuse-values"]);
        assert_eq!(active(), 1);

        let fewest = fewest_nodes_during(&release, || {
            release.home.must(&format!("set image daemonsets {OSDS} *={old_image}"));
            let images = || {
                release.home.field(&format!("pods {OSDS}"), ".items[*].spec.containers[0].image")
            };
            until(|| images() == [&*old_image; 3].join(" "));
            release.helm(&["rollback", "berth", "--wait", "--timeout=8m"]);
            until_all_run(&release, &old_image);
        });
        assert_eq!(fewest, 2, "going back must restart one pod at a time too");

        // kubectl set the osd-nodes' image, and Helm 4 takes a field back only if it is told to.
        go_forward(&[
            "--reset-then-reuse-values",
            "--force-conflicts",
            "--set=upgrade.autoFinish=true",
        ]);
        until(|| active() == 2);
    });
    workload.verify();
    workload.tenant.locker("after", json!({ "quota": "1Gi" }));
}
