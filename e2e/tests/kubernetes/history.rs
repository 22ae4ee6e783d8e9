//! Versions, snapshots and clones, as a tenant uses them.

use serde_json::json;

use crate::kubectl::{Namespace, project_file, resource, until_shows};
use crate::release::Release;
use crate::workload::{Workload, shell, start_client};

pub fn a_dataset_is_pinned_and_branched(release: &Release, workload: &Workload) {
    let user = Namespace::create("history");
    user.must(&format!("apply -f {}", project_file("examples/history.yaml")));
    user.must("wait berth --all --for condition=Ready --timeout 2m");
    start_client(&user, "images");
    let script = "printf one | berth put - images/a; printf three | berth put - images/a; \
                  berth rm images/a; berth undelete images/a";
    shell(&user, "images", script, b"").unwrap();
    assert_eq!(shell(&user, "images", "berth get images/a -", b"").unwrap(), "three");
    until_shows("3", || user.field("locker/images", ".status.oldVersionBytes"));
    assert_eq!(user.field("locker/images", ".status.snapshots"), "1");
    assert!(shell(&user, "images", "berth lifecycle show images", b"").unwrap().contains("tidy"));
    user.must("delete berth --all --timeout 2m");

    // The workload's locker is encrypted, and its clone reads through the same cipher.
    let tenant = &workload.tenant;
    let pin = json!({ "locker": "data", "deletionPolicy": "Delete" });
    tenant.apply(&resource("LockerSnapshot", "pin", pin));
    assert!(tenant.until_reason("lockersnapshot/pin", "Ready").contains("data@pin"));
    workload.sh("berth touch data/since");
    tenant.locker("branch", json!({ "source": { "snapshot": "pin" }, "deletionPolicy": "Delete" }));
    tenant.must("delete lockersnapshot/pin --timeout 2m");
    assert_eq!(release.show("snapshot list data"), json!([]));
    start_client(tenant, "branch");
    let branch = |script| shell(tenant, "branch", script, b"");
    let digest = workload.sh("berth get data/first - | sha256sum");
    assert_eq!(branch("berth get branch/first - | sha256sum").unwrap(), digest);
    assert!(!branch("berth ls branch").unwrap().contains("since"));
    branch("berth rm branch/first").unwrap();
    tenant.must("delete locker/branch pod/branch --timeout 2m");
}
