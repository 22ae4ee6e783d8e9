//! The operator as a local process, between an API server and a Berth cluster on loopback. That
//! needs no node, so `e2e/kube/api-test` runs these.

mod access;
mod erasure;

use std::fs::{self, File};
use std::process::Command;

use berth_e2e::{Cluster, Process, Setup, berth, built, released};
use serde_json::{Value, json};

use crate::api::apply_definitions;
use crate::kubectl::{Namespace, project_file, resource, run, until, until_shows};

/// The operator serves both namespaces.
struct Installation {
    _operator: Process,
    tenant: Namespace,
    other: Namespace,
    cluster: Cluster,
}

impl Installation {
    /// Of the definitions, only those in these files are installed.
    fn start(setup: Setup, definitions: &[&str]) -> Self {
        let cluster = setup.without_tls().start();
        let tenant = Namespace::create("tenant");
        let other = Namespace::create("other");
        tenant.must("delete crd/lockersnapshots.berth.dev --ignore-not-found --timeout 2m");
        for file in definitions {
            apply_definitions(&tenant, &project_file(file));
        }
        let secret = cluster.variable("BERTH_SECRET_ACCESS_KEY").unwrap();
        tenant.must(&format!("create secret generic keys --from-literal admin-secret={secret}"));

        let kubeconfig = cluster.scratch().join("kubeconfig");
        fs::write(&kubeconfig, tenant.must("config view --flatten --minify")).unwrap();
        let mut choose = Command::new("kubectl");
        choose.args(["config", "set-context", "--current", "--namespace", &tenant.0]);
        run(choose.env("KUBECONFIG", &kubeconfig), b"").unwrap();

        let mut operator = berth();
        operator
            .args(["operator", "--keys-secret=keys", "--resync=1s", "--http-listen=127.0.0.1:0"])
            .arg(format!("--endpoint={}", cluster.variable("BERTH_ENDPOINT").unwrap()))
            .arg(format!("--namespaces={},{}", tenant.0, other.0))
            .env("KUBECONFIG", kubeconfig)
            .stderr(File::create(cluster.scratch().join("operator.log")).unwrap());
        Self { _operator: Process::spawn(&mut operator), tenant, other, cluster }
    }

    fn log(&self) -> String {
        fs::read_to_string(self.cluster.scratch().join("operator.log")).unwrap()
    }

    fn attempt(&self, words: &str, input: &str) -> Result<String, String> {
        run(&mut self.cluster.cli(&words.split(' ').collect::<Vec<_>>()), input.as_bytes())
    }

    #[track_caller]
    fn admin(&self, words: &str) -> String {
        self.attempt(words, "").unwrap()
    }

    fn put(&self, path: &str, text: &str) {
        self.attempt(&format!("put - {path}"), text).unwrap();
    }

    #[track_caller]
    fn show(&self, words: &str) -> Value {
        serde_json::from_str(&self.admin(&format!("{words} --json"))).unwrap()
    }
}

impl Drop for Installation {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.log());
        }
    }
}

fn start() -> Installation {
    Installation::start(Setup::new().osds(1), &["crds"])
}

/// Applies a LockerSnapshot, and waits for this reason.
#[track_caller]
fn snapshot(namespace: &Namespace, name: &str, spec: Value, reason: &str) -> String {
    namespace.apply(&resource("LockerSnapshot", name, spec));
    namespace.until_reason(&format!("lockersnapshot/{name}"), reason)
}

/// Applies a Locker, and waits for this reason.
#[track_caller]
fn locker(namespace: &Namespace, name: &str, spec: Value, reason: &str) -> String {
    namespace.apply(&resource("Locker", name, spec));
    namespace.until_reason(&format!("locker/{name}"), reason)
}

#[track_caller]
fn refused(namespace: &Namespace, kind: &str, name: &str, spec: Value, words: &str) {
    let error = namespace.try_apply(&resource(kind, name, spec)).unwrap_err();
    assert!(error.contains(words), "{error}");
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn the_operator_works_without_the_new_definition_and_says_what_waits_for_the_upgrade() {
    let old = Setup::new().osds(1).program(released().join("berth"));
    let mut it = Installation::start(old, &["crds/lockers.yaml", "crds/functionobjects.yaml"]);
    it.tenant.locker("old", json!({}));
    it.tenant.locker("gone", json!({ "deletionPolicy": "Delete" }));
    it.tenant.must("delete locker/gone --timeout 2m");
    assert!(it.log().contains("LockerSnapshots are not served"));
    // A watch that cannot begin would hold back the controller of Lockers.
    assert!(!it.log().contains("initial object list"));

    apply_definitions(&it.tenant, &project_file("crds"));
    let nothing =
        json!({ "encrypt": false, "auditReads": false, "policy": "", "serviceAccounts": [] });
    it.tenant.locker("plain", nothing);
    it.tenant.must("delete locker/plain --timeout 2m");
    let policy = json!({ "Statement": {
        "Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": "arn:aws:s3:::ruled/*",
    }});
    let waiting = [
        locker(
            &it.tenant,
            "old",
            json!({ "lifecycle": [], "versioning": "Enabled", "quota": "1Mi" }),
            "UpgradeNeeded",
        ),
        locker(&it.tenant, "new", json!({ "objectLock": true }), "UpgradeNeeded"),
        locker(&it.tenant, "sealed", json!({ "encrypt": true }), "UpgradeNeeded"),
        locker(&it.tenant, "audited", json!({ "auditReads": true }), "UpgradeNeeded"),
        locker(&it.tenant, "open", json!({ "public": true }), "UpgradeNeeded"),
        locker(&it.tenant, "shut", json!({ "public": false }), "UpgradeNeeded"),
        locker(&it.tenant, "ruled", json!({ "policy": policy.to_string() }), "UpgradeNeeded"),
        locker(&it.tenant, "trusting", json!({ "serviceAccounts": ["a"] }), "UpgradeNeeded"),
        locker(&it.tenant, "copy", json!({ "source": { "locker": "old" } }), "UpgradeNeeded"),
        snapshot(&it.tenant, "first", json!({ "locker": "old" }), "UpgradeNeeded"),
    ];
    for message in waiting {
        assert!(message.contains("berth upgrade finish"), "{message}");
    }
    assert_eq!(it.show("locker show old")["quota_bytes"], 1 << 20);
    it.tenant.must("get secret/old");
    let unprotected = "get secret new copy sealed audited shut ruled --ignore-not-found";
    assert_eq!(it.tenant.must(unprotected), "");

    it.cluster.set_program(&built());
    it.cluster.restart();
    until_shows("this cluster is at version 1", || {
        it.tenant.field("locker/new", ".status.conditions")
    });
    it.admin("upgrade finish");
    it.tenant.must("wait berth --all --for condition=Ready --timeout 2m");
    assert_eq!(it.show("locker show new")["object_lock"], true);
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_setting_follows_the_spec_only_while_the_spec_names_it() {
    let it = start();
    let tenant = &it.tenant;
    let settings = || {
        let shown = it.show("locker show a");
        json!([shown["default_retention"]["period_ms"], shown["snapshot_schedule"]["keep"]])
    };
    let rules = || it.admin("lifecycle show a");
    tenant.locker("a", json!({}));
    let by_hand = "--default-retention governance:1d --snapshot-every 1h --snapshot-keep 2";
    it.admin(&format!("locker update a --object-lock {by_hand}"));
    it.admin("lifecycle add a by-hand --expire 9");
    tenant.locker("a", json!({ "quota": "1Gi" }));
    assert_eq!(settings(), json!([86_400_000, 2]));
    assert!(rules().contains("by-hand"));
    assert_eq!(tenant.field("locker/a", ".status.versioning"), "Enabled");
    refused(tenant, "Locker", "a", json!({ "versioning": "Suspended" }), "cannot be suspended");
    let message = locker(tenant, "a", json!({ "objectLock": false }), "InvalidSpec");
    assert!(message.contains("cannot be turned off"), "{message}");

    tenant.locker(
        "a",
        json!({
            "objectLock": true,
            "defaultRetention": { "mode": "Governance", "days": 2 },
            "snapshotSchedule": { "every": "2h", "keep": 5 },
            "lifecycle": [{ "id": "by-spec", "expiration": { "days": 3 } }],
        }),
    );
    assert_eq!(settings(), json!([172_800_000, 5]));
    it.admin(&format!("locker update a {by_hand}"));
    it.admin("lifecycle add a by-hand --expire 9");
    until(|| settings() == json!([172_800_000, 5]) && !rules().contains("by-hand"));
    assert!(rules().contains("by-spec"));
    refused(tenant, "Locker", "a", json!({}), "cannot be turned off");

    tenant.locker("a", json!({ "objectLock": true }));
    assert_eq!(settings(), json!([null, null]));
    assert!(!rules().contains("by-spec"));
    it.admin(&format!("locker update a {by_hand}"));
    tenant.locker("a", json!({ "objectLock": true, "quota": "2Gi" }));
    assert_eq!(settings(), json!([86_400_000, 2]));

    // A retained locker loses the spec's rules, and keeps the schedule that was set by hand.
    let lifecycle = json!([{ "id": "by-spec", "expiration": { "days": 3 } }]);
    tenant.locker("a", json!({ "objectLock": true, "lifecycle": lifecycle }));
    assert!(rules().contains("by-spec"));
    tenant.must("delete locker/a --timeout 2m");
    assert!(!rules().contains("by-spec"));
    assert_eq!(settings(), json!([86_400_000, 2]));
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_snapshot_is_taken_once_and_a_deletion_waits_for_what_it_would_destroy() {
    let it = start();
    let tenant = &it.tenant;
    let snapshots = || it.admin("snapshot list a");
    snapshot(tenant, "kept", json!({ "locker": "a" }), "SourceMissing");
    tenant.locker("a", json!({ "objectLock": true, "deletionPolicy": "Delete" }));
    tenant.until_reason("lockersnapshot/kept", "Ready");
    refused(tenant, "LockerSnapshot", "kept", json!({ "locker": "b" }), "only deletionPolicy");
    tenant.must("delete lockersnapshot/kept --timeout 2m");
    assert!(snapshots().contains("kept"));

    // Two resources hold one snapshot, which goes with the second.
    let same = json!({ "locker": "a", "snapshotName": "kept", "deletionPolicy": "Delete" });
    snapshot(tenant, "one", same.clone(), "Ready");
    snapshot(tenant, "two", same, "Ready");
    until_shows("Adopted", || tenant.look("events --for lockersnapshot/one"));
    tenant.must("delete lockersnapshot/one --timeout 2m");
    assert!(snapshots().contains("kept"));
    tenant.must("delete lockersnapshot/two --timeout 2m");
    assert!(!snapshots().contains("kept"));

    // A later snapshot of the same name is neither cloned nor deleted in place of a lost one.
    snapshot(tenant, "lost", json!({ "locker": "a", "deletionPolicy": "Delete" }), "Ready");
    it.admin("snapshot delete a@lost");
    tenant.until_reason("lockersnapshot/lost", "SnapshotGone");
    it.admin("snapshot create a@lost");
    locker(tenant, "b", json!({ "source": { "snapshot": "lost" } }), "SourceMissing");
    tenant.must("delete lockersnapshot/lost --timeout 2m");
    assert!(snapshots().contains("lost"));

    it.put("a/ledger", "entries");
    it.admin("legal-hold set a/ledger");
    snapshot(tenant, "last", json!({ "locker": "a" }), "Ready");
    tenant.must("delete locker/a --wait=false");
    assert!(tenant.until_reason("locker/a", "InUse").contains("LockerSnapshot last"));
    tenant.must("delete lockersnapshot/last --timeout 2m");
    assert!(tenant.until_reason("locker/a", "Locked").contains("a legal hold"));
    assert_eq!(it.admin("get a/ledger -"), "entries");
    assert_eq!(it.show("key list").as_array().unwrap().len(), 1);
    it.admin("legal-hold clear a/ledger");
    tenant.must("wait locker/a --for delete --timeout 2m");
    assert_eq!((it.show("locker list"), it.show("key list")), (json!([]), json!([])));
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_clone_is_of_its_own_namespaces_data_and_never_passes_for_an_older_locker() {
    let it = start();
    let Installation { tenant, other, .. } = &it;
    tenant.locker("a", json!({}));
    tenant.locker("retained", json!({}));
    let made_by = chrono::Utc::now().timestamp();
    tenant.must("delete locker/retained --timeout 2m");
    it.put("a/x", "private");
    it.admin("locker create by-hand");
    snapshot(tenant, "pin", json!({ "locker": "a" }), "Ready");

    locker(other, "alias", json!({ "lockerName": "a" }), "NameTaken");
    locker(other, "by-hand", json!({}), "NameTaken");
    for named in ["a", "alias", "by-hand", &format!("../../{}/lockers/a", tenant.0)] {
        let spec = json!({ "locker": named, "snapshotName": "pin", "deletionPolicy": "Delete" });
        snapshot(other, "pin", spec, "SourceMissing");
        locker(other, "copy", json!({ "source": { "locker": named } }), "SourceMissing");
        locker(other, "copy", json!({ "source": { "snapshot": "pin" } }), "SourceMissing");
    }
    // A restored backup can bring any status.
    let status = json!({ "status": tenant.json("lockersnapshot/pin")["status"] });
    other.patch("lockersnapshot/pin --subresource status", status);
    other.until_reason("lockersnapshot/pin", "SnapshotGone");
    locker(other, "copy", json!({ "source": { "snapshot": "pin" }, "quota": 99 }), "SourceMissing");
    other.must("delete berth --all --timeout 2m");
    assert_eq!(it.admin("get a@pin/x -"), "private");

    locker(tenant, "copy", json!({ "source": { "locker": "a" }, "quota": 1 }), "InvalidSpec");
    tenant.locker("copy", json!({ "source": { "locker": "a" } }));
    assert_eq!(it.admin("get copy/x -"), "private");
    let changed = json!({ "source": { "snapshot": "pin" } });
    refused(tenant, "Locker", "copy", changed, "fills only a new locker");

    // A resource's time of creation is in whole seconds.
    until(|| chrono::Utc::now().timestamp() > made_by);
    let again = json!({ "source": { "snapshot": "pin" }, "deletionPolicy": "Delete" });
    assert!(locker(tenant, "retained", again, "NameTaken").contains("fills only a new one"));
    tenant.must("delete locker/retained locker/a --timeout 2m");
    it.admin("locker show retained");

    // The snapshot needs only the locker, and not its resource.
    tenant.locker("later", json!({ "source": { "snapshot": "pin" } }));
    assert_eq!(it.admin("get later/x -"), "private");
}
