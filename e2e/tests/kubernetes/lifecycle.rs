//! What happens to an installation's pods.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::kubectl::{Namespace, resource, until, until_shows};
use crate::release::{MEMBERS, OPERATOR, Release};
use crate::workload::Workload;

fn of_pods(release: &Release, pointer: &str) -> BTreeSet<String> {
    release.pods().iter().map(|pod| pod.pointer(pointer).unwrap().to_string()).collect()
}

fn metric(release: &Release, pod: &Value, series: &str) -> Option<f64> {
    let container = &pod["spec"]["containers"][0];
    let port = &container["ports"].as_array()?.last()?["containerPort"];
    let path = format!(
        "/api/v1/namespaces/{}/pods/{}:{port}/proxy/metrics",
        release.home.0,
        pod["metadata"]["name"].as_str()?
    );
    release
        .home
        .look(&format!("get --raw {path}"))
        .lines()
        .find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
}

pub fn the_operator_is_killed_at_work(release: &Release, _: &Workload) {
    const LOCKERS: usize = 40;
    release.home.must("scale deployment/berth-operator --replicas 2");
    release.home.must("rollout status deployment/berth-operator --timeout 2m");
    let leaders = release
        .pods()
        .iter()
        .filter_map(|pod| metric(release, pod, "berth_operator_leader"))
        .collect::<Vec<_>>();
    assert_eq!((leaders.len(), leaders.iter().sum()), (2, 1.0));

    let user = Namespace::create("many");
    let keys = || release.show("key list").as_array().unwrap().len();
    let before = keys();
    let leader = release.home.field("lease/berth-operator", ".spec.holderIdentity");
    let spec = json!({ "deletionPolicy": "Delete", "functions": [{ "builtIn": "zstd", "trigger": "write" }] });
    let items: Value =
        (0..LOCKERS).map(|n| resource("Locker", &format!("many-{n}"), spec.clone())).collect();
    std::thread::scope(|scope| {
        scope.spawn(|| user.apply(&json!({ "apiVersion": "v1", "kind": "List", "items": items })));
        until_shows("many-", || user.look("get secrets -o name"));
        release.home.must(&format!("delete pod {leader} --grace-period 0 --force"));
    });
    user.must("wait lockers --all --for condition=Ready --timeout 4m");
    assert_eq!(
        (user.must("get secrets -o name").lines().count(), keys()),
        (LOCKERS, before + LOCKERS)
    );

    user.must("delete lockers --all --wait=false");
    release.home.must(&format!("delete pods {OPERATOR} --grace-period 0 --force"));
    until(|| user.must("get lockers -o name").is_empty());
    assert_eq!(keys(), before);
    assert!(!release.admin("locker list").unwrap().contains("many-"));
    release.home.must("scale deployment/berth-operator --replicas 1");
    release.until_whole();

    release.home.must("delete lease/berth-operator");
    until(|| {
        !release
            .home
            .must("get lease -o jsonpath={.items[*].spec.holderIdentity}")
            .trim()
            .is_empty()
    });
    release.until_whole();
}

pub fn certificates_are_replaced_with_no_restart(release: &Release, _: &Workload) {
    let series = r#"berth_certificate_expiry_timestamp_seconds{certificate="server"}"#;
    let ends =
        || release.pods().iter().filter_map(|pod| metric(release, pod, series)).collect::<Vec<_>>();
    let containers = || of_pods(release, "/status/containerStatuses/0/containerID");
    let old = ends()[0];
    let running = containers();
    release.home.must("delete secret/berth-tls");
    until(|| ends().iter().filter(|end| **end > old).count() == 6);
    assert_eq!(containers(), running);
}

pub fn an_upgrade_and_a_drain_fail_no_request(release: &Release, workload: &Workload) {
    let secrets = || release.home.field("secret berth-keys berth-ca", ".items[*].data");
    let pods = of_pods(release, "/metadata/uid");
    let made = secrets();
    workload.under_load(|| {
        release.upgrade(&["--set=log.format=json"]);
        release.until_whole();
        assert!(of_pods(release, "/metadata/uid").is_disjoint(&pods));

        let client = workload.tenant.field("pod/data", ".spec.nodeName");
        let nodes = release.home.field(&format!("pods {MEMBERS}"), ".items[*].spec.nodeName");
        let [first, second] =
            nodes.split(' ').filter(|node| *node != client).collect::<Vec<_>>()[..]
        else {
            panic!("{nodes}")
        };
        let drain = |node, time| {
            release.home.attempt(&format!(
                "drain {node} --ignore-daemonsets --force --delete-emptydir-data --timeout {time}"
            ))
        };
        let drained = drain(first, "3m");
        let refused = drain(second, "8s");
        release.home.must(&format!("uncordon {first} {second}"));
        drained.unwrap();
        assert!(refused.unwrap_err().contains("disruption budget"));
        release.until_whole();
    });
    assert_eq!(secrets(), made);
}

pub fn every_pod_is_deleted_at_once(release: &Release, _: &Workload) {
    let addresses = of_pods(release, "/status/podIP");
    let id = release.show("status")["id"].clone();
    release.home.must("delete pods --all --grace-period 1");
    release.until_whole();
    assert!(of_pods(release, "/status/podIP").is_disjoint(&addresses));
    assert_eq!(release.show("status")["id"], id);
}

/// It starts alone, so nothing tells it that there is a cluster.
pub fn the_first_member_comes_back_empty(release: &Release, workload: &Workload) {
    let home = &release.home;
    let before = release.show("status");
    let others = home.field("pod/berth-metadata-1 pod/berth-metadata-2", ".items[*].spec.nodeName");
    home.must("scale statefulset/berth-metadata --replicas 0");
    home.must("delete pvc/data-berth-metadata-0 --timeout 2m");
    home.must(&format!("wait pods {MEMBERS} --for delete --timeout 2m"));
    workload.tenant.must("delete locker/bare --wait=false --ignore-not-found");
    // Its new volume must not take a node to which another member's volume is tied.
    home.must(&format!("cordon {others}"));
    home.must("scale statefulset/berth-metadata --replicas 1");
    until_shows("not founding one", || home.look("logs berth-metadata-0"));
    home.must(&format!("uncordon {others}"));
    if workload.tenant.attempt("get locker/bare").is_ok() {
        until_shows("remove the finalizer", || {
            workload.tenant.field("locker/bare", ".status.conditions")
        });
    }
    home.must("scale statefulset/berth-metadata --replicas 3");
    release.until_whole();
    let after = release.show("status");
    assert_eq!(after["id"], before["id"]);
    assert_ne!(after["members"][0]["id"], before["members"][0]["id"]);
    until(|| workload.tenant.attempt("get locker/bare").is_err());
}

/// Opening a FIFO blocks, so recovery lasts until the test reads it.
pub fn a_slow_recovery_is_not_killed(release: &Release, _: &Workload) {
    let home = &release.home;
    let pod = "pod/berth-metadata-2";
    home.start_janitor(
        &home.field(pod, ".spec.nodeName"),
        json!({ "persistentVolumeClaim": { "claimName": "data-berth-metadata-2" } }),
    );
    home.janitor("cd /volume/data; rm lock; mkfifo -m 666 lock", b"");
    home.must(&format!("delete {pod}"));
    until_shows("listening", || home.look(&format!("logs {pod}")));
    let probe = &home.json(pod)["spec"]["containers"][0]["livenessProbe"];
    let fatal = Duration::from_secs(
        probe["periodSeconds"].as_u64().unwrap()
            * (probe["failureThreshold"].as_u64().unwrap() + 2),
    );
    let started = Instant::now();
    until(|| {
        let status = &home.json(pod)["status"]["containerStatuses"][0];
        assert_eq!((&status["ready"], &status["restartCount"]), (&json!(false), &json!(0)));
        started.elapsed() > fatal
    });
    home.janitor("cd /volume/data; : <lock; rm lock", b"");
    release.until_whole();
    assert_eq!(home.field(pod, ".status.containerStatuses[0].restartCount"), "0");
    home.must("delete pod/janitor");
}

pub fn a_reinstall_finds_the_data(release: &Release, workload: &Workload) {
    release.helm(&["uninstall", "berth", "--wait"]);
    until(|| release.pods().is_empty());
    workload.tenant.must("get locker/data secret/data");
    release.upgrade(&[]);
    release.until_whole();
    workload.tenant.locker("after", json!({}));
}
