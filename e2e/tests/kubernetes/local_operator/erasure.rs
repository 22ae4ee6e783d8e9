//! A Locker's schemes of erasure coding.

use berth_e2e::{Setup, released};
use serde_json::json;

use super::{Installation, locker};
use crate::erasure::until_stored_at;
use crate::kubectl::until;

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_locker_takes_the_default_scheme_and_changes_only_to_what_its_spec_names() {
    let setup = Setup::new().env("BERTH_DEFAULT_ERASURE", "2+1");
    let it = Installation::start(setup, &["crds"]);
    let tenant = &it.tenant;
    let schemes = || {
        ["erasure", "coldErasure"].map(|name| tenant.field("locker/a", &format!(".status.{name}")))
    };
    let text = "0123456789".repeat(128_889);
    tenant.locker("a", json!({}));
    assert_eq!(schemes(), ["2+1", ""]);
    it.put("a/x", &text);
    until_stored_at(tenant, "a", 1.5);
    let message = locker(tenant, "a", json!({ "stripeSize": "64Ki" }), "InvalidSpec");
    assert!(message.contains("raise the stripe size"), "{message}");

    tenant.locker("a", json!({ "replicas": 3, "coldErasure": "1+1" }));
    assert_eq!(schemes(), ["", "1+1"]);
    until_stored_at(tenant, "a", 3.0);
    tenant.locker("a", json!({}));
    assert_eq!(schemes(), ["", "1+1"]);

    tenant.locker("a", json!({ "erasure": "1+1", "coldErasure": "none" }));
    until_stored_at(tenant, "a", 2.0);
    tenant.locker("a", json!({}));
    assert_eq!(schemes(), ["1+1", ""]);
    assert!(it.admin("get a/x -") == text);

    // The reconcile that undoes a change by hand finds nothing new to write.
    let version = || tenant.field("locker/a", ".metadata.resourceVersion");
    let before = version();
    it.admin("locker update a --quota 1Gi");
    until(|| it.show("locker show a")["quota_bytes"].is_null());
    assert_eq!(version(), before);
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_scheme_waits_for_the_nodes_that_carry_it() {
    let mut it = Installation::start(Setup::new().osds(2), &["crds"]);
    let tenant = &it.tenant;
    tenant.locker("old", json!({}));
    let spec = json!({ "erasure": "2+1", "quota": "1Gi", "reservation": { "bandwidth": "1MB/s" } });
    for name in ["old", "new"] {
        let message = locker(tenant, name, spec.clone(), "TooFewDisks");
        assert!(message.contains("2+1 needs 3 disks"), "{message}");
    }
    assert_eq!(tenant.must("get secrets old new --ignore-not-found -o name"), "secret/old");
    assert_eq!(it.show("locker show old")["quota_bytes"], 1 << 30);
    assert_eq!(tenant.field("locker/old", ".status.reservedBytesPerSecond"), "1000000");

    it.cluster.add_osd(&[]).start();
    for name in ["locker/old", "locker/new"] {
        tenant.until_reason(name, "Ready");
        assert_eq!(tenant.field(name, ".status.erasure"), "2+1");
    }
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn the_released_servers_take_replicas_and_a_scheme_waits_for_the_upgrade() {
    let old = Setup::new().osds(2).program(released().join("berth"));
    let it = Installation::start(old, &["crds"]);
    for replicas in [1, 2] {
        it.tenant.locker("a", json!({ "replicas": replicas, "coldErasure": "none" }));
        assert_eq!(it.show("locker show a")["replicas"], replicas);
    }
    for name in ["a", "new"] {
        let message = locker(&it.tenant, name, json!({ "erasure": "1+1" }), "UpgradeNeeded");
        assert!(message.contains("berth upgrade finish"), "{message}");
    }
}
