//! `berth apply`: the Kubernetes resources, on a cluster without it.

use std::fs;

use berth_client::{Client, Config, Reservation};
use berth_e2e::{Cluster, Setup};

const EXAMPLES: [&str; 2] = [
    include_str!("../../../examples/locker.yaml"),
    include_str!("../../../examples/functions.yaml"),
];

/// Whether it succeeded, and all that it printed.
fn apply(cluster: &Cluster, yaml: impl AsRef<[u8]>) -> (bool, String) {
    fs::write(cluster.scratch().join("in.yaml"), yaml).unwrap();
    crate::fixture::run(cluster, &["apply", "-f", "in.yaml", "--secrets", "keys"])
}

fn locker(namespace: &str, spec: &str) -> String {
    format!(
        "{{apiVersion: berth.dev/v1alpha1, kind: Locker, metadata: {{name: a, namespace: {namespace}}}, spec: {{{spec}}}}}"
    )
}

#[tokio::test]
async fn the_examples_apply_however_they_are_saved_and_again_change_nothing() {
    let cluster = Setup::new().start();
    let yaml = EXAMPLES.join("---\n");
    let (ok, said) = apply(&cluster, &yaml);
    assert!(ok && said.contains("locker/archive created"), "{said}");
    let read_env =
        || fs::read_to_string(cluster.scratch().join("keys/default/archive.env")).unwrap();
    let env = read_env();
    let variable = |name: &str| {
        Some(env.split_once(&format!("export {name}='"))?.1.split_once('\'')?.0.to_owned())
    };
    let tenant = Client::connect(Config::from_variables(variable).unwrap()).await.unwrap();
    let object = tenant.locker(variable("BERTH_LOCKER").unwrap()).object("a");
    object.put("text").await.unwrap();
    assert!(tenant.locker("checkpoints").info().await.is_err());

    let windows = format!("\u{feff}{}", yaml.replace('\n', "\r\n"));
    let (ok, said) =
        apply(&cluster, windows.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    assert!(ok && said.contains("locker/archive configured"), "{said}");
    assert_eq!(read_env(), env);
    assert_eq!(object.get().await.unwrap(), "text");
    let admin = cluster.client().await;
    assert_eq!(admin.locker("archive").attachments().get().await.unwrap().len(), 2);
    let burst = Reservation::Burst(100 << 20, std::time::Duration::from_secs(30));
    assert_eq!(admin.locker("checkpoints").info().await.unwrap().reservation, Some(burst));
}

#[tokio::test]
async fn iops_and_max_objects_follow_the_resource() {
    let cluster = Setup::new().start();
    let client = cluster.client().await;
    let (ok, said) = apply(&cluster, locker("one", "reservation: {iops: 5}, maxObjects: 1"));
    assert!(ok, "{said}");
    let held = client.locker("a");
    assert_eq!(held.info().await.unwrap().reserved_iops, Some(5));
    held.object("first").put("x").await.unwrap();
    let refusal = held.object("second").put("x").await.unwrap_err();
    assert_eq!(refusal.kind(), berth_client::ErrorKind::QuotaExceeded);

    // A floor that does not fit leaves the one before it, and the other settings still change.
    let (ok, said) = apply(&cluster, locker("one", "reservation: {iops: 10000000}, maxObjects: 2"));
    assert!(!ok && said.contains("NoFreeSlots"), "{said}");
    let info = held.info().await.unwrap();
    assert_eq!((info.iops, info.max_objects), (Some(5), Some(2)));

    assert!(apply(&cluster, locker("one", "")).0);
    let info = held.info().await.unwrap();
    assert_eq!((info.iops, info.max_objects), (None, None));
}

#[tokio::test]
async fn the_fields_of_access_apply_and_one_that_is_left_out_stays() {
    let cluster = Setup::new().osds(1).start();
    let client = cluster.client().await;
    let policy = r#"{"Statement": {"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteObject", "Resource": "arn:aws:s3:::a/*"}}"#;
    let spec = format!(
        "public: true, encrypt: true, auditReads: true, serviceAccounts: [app], policy: '{policy}'"
    );
    let (ok, said) = apply(&cluster, locker("one", &spec));
    let key = client.keys().collect().await.unwrap().remove(0);
    assert!(ok && said.contains(&format!(":role/{}", key.name)), "{said}");
    assert_eq!(key.identities, ["kubernetes:system:serviceaccount:one:app"]);
    let held = client.locker("a");
    assert_eq!(held.policy().await.unwrap().as_deref(), Some(policy));
    let switches = async || {
        let info = held.info().await.unwrap();
        [info.public, info.encrypt, info.audit_reads].map(|switch| switch.is_some())
    };
    assert_eq!(switches().await, [true; 3]);

    assert!(apply(&cluster, locker("one", "public: false, policy: ''")).0);
    assert_eq!(switches().await, [false, true, true]);
    assert_eq!(held.policy().await.unwrap(), None);
    assert!(client.key(&key.name).await.unwrap().0.identities.is_empty());
}

#[tokio::test]
async fn a_policy_that_names_the_lockers_own_key_holds_for_each_new_one() {
    let cluster = Setup::new().osds(1).start();
    let client = cluster.client().await;
    assert!(apply(&cluster, locker("one", "")).0);
    let name = client.keys().collect().await.unwrap().remove(0).name;
    let policy = format!(
        r#"{{"Statement": {{"Effect": "Deny", "NotPrincipal": {{"AWS": "{name}"}}, "Action": "s3:PutObject", "Resource": "arn:aws:s3:::a/*"}}}}"#
    );
    for _ in 0..2 {
        client.revoke_key(&name).await.unwrap();
        let (ok, said) = apply(&cluster, locker("one", &format!("policy: '{policy}'")));
        assert!(ok, "{said}");
        let own = crate::fixture::connect_as(&cluster, client.key(&name).await.unwrap().1).await;
        own.locker("a").object("x").put("x").await.unwrap();
        client.locker("a").object("x").put("x").await.unwrap_err();
    }
}

#[tokio::test]
async fn a_mistake_anywhere_applies_nothing_and_a_taken_name_is_not_taken_over() {
    let cluster = Setup::new().start();
    for (spec, words) in [
        ("replicas: 0", "1 to 7 replicas"),
        ("replicas: three", "spec.replicas"),
        ("reservation: {deadline: 30s}", "a size and a deadline"),
        ("reservation: {bandwith: 1M}", "unknown field spec.reservation.bandwith"),
        ("reservation: {iops: 0}", "iops, or none, not 0"),
        ("maxObjects: -1", "maxObjects cannot be negative"),
        ("quota: lots", "quota: \"lots\" is not a size"),
        ("secretName: ../outside", "cannot name a Secret"),
        ("defaultRetention: {mode: Governance, days: 1}", "needs objectLock"),
        ("snapshotSchedule: {every: 1h, keep: 0}", "keep must be from 1"),
        ("source: {}", "give either locker"),
        ("serviceAccounts: ['two:app']", "in this namespace"),
        ("serviceAccounts: ['*']", "in this namespace"),
        ("policy: '{}'", "policy: the policy has no Statement"),
        ("lifecycle: [{id: a}]", "action"),
        ("lifecycle: [{id: a, expiration: {date: '2030-02-30'}}]", "is not a date"),
    ] {
        let (ok, said) = apply(&cluster, format!("{}---\n{}", EXAMPLES[0], locker("one", spec)));
        assert!(!ok && said.contains("document 2") && said.contains(words), "{said}");
    }
    assert!(cluster.client().await.lockers().collect().await.unwrap().is_empty());

    assert!(apply(&cluster, locker("one", "")).0);
    for (namespace, spec, reason) in [
        ("two", "", "NameTaken"),
        ("two", "lockerName: berth.functions", "NameTaken"),
        ("one", "reservation: {bandwidth: 1TB/s}", "NoFreeSlots"),
    ] {
        let (ok, said) = apply(&cluster, locker(namespace, spec));
        assert!(!ok && said.contains(reason), "{said}");
    }
}

#[tokio::test]
async fn snapshots_and_clones_apply_in_any_order_and_only_once() {
    let cluster = Setup::new().osds(1).start();
    let client = cluster.client().await;
    let mut documents: Vec<_> =
        include_str!("../../../examples/history.yaml").split("---\n").collect();
    assert!(apply(&cluster, documents[0]).0);
    client.locker("images").object("a").put("pinned").await.unwrap();
    documents.reverse();
    let yaml = documents.join("---\n");
    let (ok, said) = apply(&cluster, &yaml);
    assert!(ok && said.contains("run-17 created") && said.contains("relabelled created"), "{said}");

    client.locker("images").object("a").put("later").await.unwrap();
    let (ok, said) = apply(&cluster, &yaml);
    assert!(
        ok && said.contains("run-17 exists") && said.contains("relabelled configured"),
        "{said}"
    );
    for locker in ["images@run-17", "relabelled"] {
        assert_eq!(client.locker(locker).object("a").get().await.unwrap(), "pinned");
    }
}
