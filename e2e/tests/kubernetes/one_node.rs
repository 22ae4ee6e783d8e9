//! The other ways to install: one node, no StorageClass, a block device, and the admin's own
//! Secrets.

use serde_json::json;

use crate::kubectl::{Namespace, project_file, resource, run};
use crate::release::Release;
use crate::workload::{shell, start_client};

#[test]
#[ignore = "needs a Kubernetes cluster: run e2e/kube/test"]
fn one_node_serves_from_host_paths_with_existing_secrets_and_few_rights() {
    let release = Release::prepare("solo");
    let served = Namespace::create("served");
    let ignored = Namespace::create("ignored");
    let node = release.home.field("nodes", ".items[-1].metadata.name");
    let mut disks = vec![
        json!({ "directory": format!("{}/disk", release.host_dir), "size": "128Mi", "tier": "hdd" }),
    ];
    match std::env::var("BERTH_TEST_DEVICE") {
        Ok(device) => disks.push(json!({ "device": device, "tier": "nvme" })),
        Err(_) => {
            println!("SKIPPED: a block device, as BERTH_TEST_DEVICE names no empty one on {node}")
        }
    }
    let certificate = rcgen::generate_simple_self_signed(["berth.internal".to_owned()]).unwrap();
    let pem = certificate.cert.pem();
    let key = certificate.signing_key.serialize_pem();
    for (name, data) in [
        ("own-tls", json!({ "tls.crt": pem, "tls.key": key, "ca.crt": pem })),
        (
            "own-keys",
            json!({ "cluster-secret": "the cluster's secret\n", "admin-secret": "the admin's own secret\n" }),
        ),
    ] {
        release.home.apply(&json!({ "apiVersion": "v1", "kind": "Secret", "metadata": { "name": name }, "stringData": data }));
    }
    let volume = format!("{}/metadata", release.host_dir);
    let release = release.with(json!({
        "keys": { "existingSecret": "own-keys" }, "tls": { "existingSecret": "own-tls" }, "networkPolicy": { "enabled": true },
        "metadata": { "storage": { "hostPath": { "path": volume, "nodes": [node] } } },
        "osd": { "extraArgs": [], "groups": [{ "name": "mixed", "nodeSelector": { "kubernetes.io/hostname": node }, "disks": disks }] },
        "operator": { "namespaces": [served.0] },
    }));
    release.upgrade(&["--values", &project_file("charts/berth/values-one-node.yaml")]);

    ignored.apply(&resource("Locker", "ignored", json!({})));
    served.locker("solo", json!({ "tier": disks.last().unwrap()["tier"] }));
    start_client(&served, "solo");
    assert_eq!(
        shell(&served, "solo", "berth put - solo/a >/dev/null; berth get solo/a -", b"alone")
            .unwrap(),
        "alone"
    );
    assert_eq!(release.show("disk list").as_array().unwrap().len(), disks.len());
    assert!(!release.home.must("get secrets -o name").contains("berth-"));
    assert_eq!(ignored.field("locker/ignored", ".status"), "");
    let account = format!("--as=system:serviceaccount:{}:berth-operator", release.home.0);
    assert_eq!(
        [&served, &ignored].map(|namespace| run(
            namespace.command("auth can-i get secrets").arg(&account),
            b""
        )
        .is_ok()),
        [true, false]
    );
}
