//! Erasure coding, as a tenant uses it. Three nodes carry 2+1.

use serde_json::json;

use crate::kubectl::{Namespace, until_shows};
use crate::release::Release;
use crate::workload::{Workload, shell, start_client};

/// Waits until the status says that nothing is left to convert, and that the locker's bytes take so
/// many times their size on the disks, with up to 5% more for padding.
#[track_caller]
pub fn until_stored_at(namespace: &Namespace, name: &str, expansion: f64) {
    until_shows("settled", || {
        let status = &namespace.json(&format!("locker/{name}"))["status"];
        let bytes = |field: &str| status[field].as_f64().unwrap_or_default();
        let ratio = bytes("rawBytes") / bytes("usedBytes");
        let is_settled =
            status["convertingBytes"] == 0 && (expansion..expansion * 1.05).contains(&ratio);
        if is_settled { "settled".into() } else { status.to_string() }
    });
}

pub fn a_locker_is_coded_and_then_replicated(_: &Release, _: &Workload) {
    let user = Namespace::create("erasure");
    user.locker("coded", json!({ "erasure": "2+1", "deletionPolicy": "Delete" }));
    assert_eq!(user.field("locker/coded", ".status.erasure"), "2+1");
    start_client(&user, "coded");
    let sh = |script| shell(&user, "coded", script, b"").unwrap();
    let digest = sh("seq 200000 | berth put - coded/a >/dev/null; seq 200000 | sha256sum");
    until_stored_at(&user, "coded", 1.5);
    assert_eq!(sh("berth get coded/a - | sha256sum"), digest);

    user.locker("coded", json!({ "replicas": 3, "deletionPolicy": "Delete" }));
    until_stored_at(&user, "coded", 3.0);
    assert_eq!(sh("berth get coded/a - | sha256sum"), digest);
    user.must("delete locker/coded pod/coded --timeout 2m");
}
