//! The chart's settings of access, and pods that have no Secret.

use serde_json::{Value, json};

use crate::kubectl::{Namespace, pod, until_shows, variable};
use crate::release::{MEMBERS, Release};
use crate::workload::{Workload, shell};

/// rclone's S3 backend, which leaves the keys to AWS's SDK.
const REMOTE: &str = ":s3,provider=Other,env_auth,no_check_bucket";
const RCLONE: &str = "rclone --config= --retries 1 --low-level-retries 1";

/// Makes the Secret of master keys, and gives the values that these steps need. The issuers are never
/// asked, but a gateway starts only if it has authorities for each.
pub fn prepare(home: &Namespace) -> Value {
    home.must(&format!(
        "create secret generic master --from-literal master-keys={}",
        "k".repeat(32)
    ));
    json!({
        "encryption": { "existingSecret": "master" },
        "audit": { "history": "8Mi" },
        "s3": {
            "trustedProxies": ["0.0.0.0/0", "::/0"],
            "oidcIssuers": {
                "public": { "url": "https://public.test" },
                "private": { "url": "https://private.test", "caConfigMap": "kube-root-ca.crt" },
            },
        },
    })
}

fn s3_url(release: &Release) -> String {
    format!("http://berth-s3.{}.svc.cluster.local", release.home.0)
}

/// Creates a service account and a pod of this name, as docs/kubernetes.md has them.
fn create_pod(release: &Release, namespace: &Namespace, name: &str, role: &str) {
    namespace.must(&format!("create serviceaccount {name}"));
    let variables = [
        ("AWS_ROLE_ARN", role),
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "/var/run/berth/token"),
        ("AWS_ENDPOINT_URL", &s3_url(release)),
        // Go's SDK makes its client for STS before it reads the variable above.
        ("AWS_ENDPOINT_URL_STS", &s3_url(release)),
        ("RCLONE_S3_ENDPOINT", &s3_url(release)),
        ("AWS_REGION", "us-east-1"),
        ("AWS_EC2_METADATA_DISABLED", "true"),
    ];
    let token = json!({ "serviceAccountToken": { "audience": "berth", "path": "token" } });
    namespace.apply(&pod(name, json!({
        "serviceAccountName": name,
        "containers": [{
            "name": "shell", "image": variable("BERTH_TEST_RCLONE"), "command": ["sleep", "inf"],
            "env": variables.map(|(name, value)| json!({ "name": name, "value": value })),
            "volumeMounts": [{ "name": "berth", "mountPath": "/var/run/berth" }],
        }],
        "volumes": [{ "name": "berth", "projected": { "sources": [token] } }],
    })));
}

pub fn a_pod_with_only_its_token_uses_its_locker(release: &Release, _: &Workload) {
    let user = Namespace::create("tokens");
    let other = Namespace::create("others");
    let spec = json!({
        "serviceAccounts": ["app"], "encrypt": true, "auditReads": true, "deletionPolicy": "Delete",
    });
    user.locker("reports", spec);
    let role = user.field("locker/reports", ".status.roleArn");
    let pods = [(&user, "app"), (&user, "stranger"), (&other, "app")];
    for (namespace, name) in pods {
        create_pod(release, namespace, name, &role);
    }
    for namespace in [&user, &other] {
        namespace.must("wait pods --all --for condition=Ready --timeout 4m");
    }

    let read = format!("{RCLONE} copyto {REMOTE}:reports/today /tmp/back -I; cat /tmp/back");
    let write = format!("cat >/tmp/today; {RCLONE} copyto /tmp/today {REMOTE}:reports/today");
    shell(&user, "app", &write, b"by a token").unwrap();
    assert_eq!(shell(&user, "app", &read, b"").unwrap(), "by a token");

    let refused = |namespace, name, script: &str, words| {
        let error = shell(namespace, name, script, b"").unwrap_err();
        assert!(error.contains(words), "{error}");
    };
    refused(&user, "stranger", &read, "that trusts");
    refused(&other, "app", &read, "that trusts");
    refused(&user, "app", &format!("{RCLONE} lsf {REMOTE}:data"), "directory not found");
    let for_kubernetes = "/var/run/secrets/kubernetes.io/serviceaccount/token";
    let script = format!("export AWS_WEB_IDENTITY_TOKEN_FILE={for_kubernetes}; {read}");
    refused(&user, "app", &script, "its audience is not berth");

    assert_eq!(release.show("stat reports/today")["encrypted"], true);
    let master_keys = &release.show("encryption status")["master_keys"];
    assert_eq!(master_keys[0]["lockers"], 1);
    assert_ne!(master_keys[0]["id"], "cluster-secret");
    until_shows("GetObject", || release.admin("audit --locker reports").unwrap());
    until_shows(r#""name":"today""#, || release.home.look(&format!("logs {MEMBERS} --tail -1")));

    // The gateway takes a proxy's word for the address that this policy asks for.
    let office = json!({ "Statement": {
        "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::reports/*",
        "Condition": { "IpAddress": { "aws:SourceIp": "192.0.2.0/24" } },
    }});
    user.locker("reports", json!({ "policy": office.to_string(), "deletionPolicy": "Delete" }));
    let fetch = format!("wget -qO- {}/reports/today", s3_url(release));
    let forwarded = format!("{fetch} --header 'X-Forwarded-For: 192.0.2.7'");
    assert_eq!(shell(&other, "app", &forwarded, b"").unwrap(), "by a token");
    refused(&other, "app", &fetch, "403");
    // That spec no longer lists the service account.
    refused(&user, "app", &read, "that trusts");
    user.must("delete locker/reports --timeout 2m");
}
