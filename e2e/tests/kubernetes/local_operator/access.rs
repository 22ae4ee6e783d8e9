//! A Locker's public access, policy, encryption, audit and service accounts.

use berth_client::{AccessKey, Client, Config};
use serde_json::{Value, json};

use super::{Installation, locker, start};
use crate::kubectl::{Namespace, resource, until};

fn policy(effect: &str, principal: Value, action: &str, resources: &[&str]) -> String {
    let resources: Value = resources.iter().map(|path| format!("arn:aws:s3:::{path}")).collect();
    let statement = json!({ "Effect": effect, "Principal": principal, "Action": action, "Resource": resources });
    json!({ "Statement": statement }).to_string()
}

fn key_name(namespace: &Namespace, locker: &str) -> String {
    let role = namespace.field(&format!("locker/{locker}"), ".status.roleArn");
    role.strip_prefix("arn:aws:iam::000000000000:role/").unwrap().into()
}

fn has_secret(namespace: &Namespace, name: &str) -> bool {
    !namespace.must(&format!("get secret/{name} --ignore-not-found")).is_empty()
}

impl Installation {
    /// Whether a caller with no key can read this object of the locker `a`.
    fn anybody_reads(&self, name: &str) -> bool {
        let endpoint = self.cluster.variable("BERTH_ENDPOINT").unwrap();
        let config = Config::new(&endpoint, AccessKey::anonymous()).without_tls();
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let client = Client::connect(config).await.unwrap();
            client.locker("a").object(name).get().await.is_ok()
        })
    }

    fn set_policy(&self, document: &str) -> Result<String, String> {
        self.attempt("policy set a /dev/stdin", document)
    }
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_locker_is_as_public_as_its_spec_and_the_admin_let_it_be() {
    let it = start();
    let tenant = &it.tenant;
    let readable = || ["open/x", "closed/x"].map(|name| it.anybody_reads(name));
    let opens = policy("Allow", json!("*"), "s3:GetObject", &["a/open/*"]);
    let closes = policy("Deny", json!("*"), "s3:GetObject", &["a/closed/*"]);
    tenant.locker("a", json!({}));
    it.put("a/open/x", "x");
    it.put("a/closed/x", "x");

    // A policy that is refused may have been meant to hold a part back.
    let misspelt = policy("Deny", json!({ "AWS": "nobody" }), "s3:GetObject", &["a/closed/*"]);
    let message = locker(tenant, "a", json!({ "public": true, "policy": misspelt }), "InvalidSpec");
    assert!(message.contains("no key has that name"), "{message}");
    assert_eq!(readable(), [false, false]);

    for (spec, wanted) in [
        (json!({ "public": true }), [true, true]),
        (json!({ "policy": opens }), [true, false]),
        (json!({ "public": false }), [false, false]),
        (json!({ "policy": opens }), [true, false]),
        (json!({}), [false, false]),
        (json!({ "public": true, "policy": closes }), [true, false]),
    ] {
        tenant.locker("a", spec.clone());
        assert_eq!(readable(), wanted, "{spec}");
    }
    it.admin("policy delete a");
    it.admin("locker update a --private");
    until(|| readable() == [true, false]);

    it.admin("public-access forbid");
    assert!(tenant.until_reason("locker/a", "Forbidden").contains("forbidden all public access"));
    assert_eq!(readable(), [false, false]);
    locker(tenant, "b", json!({ "public": true }), "Forbidden");
    assert!(has_secret(tenant, "b"));
    it.admin("public-access allow");
    tenant.until_reason("locker/a", "Ready");

    tenant.locker("a", json!({ "public": false }));
    assert!(it.set_policy(&opens).unwrap_err().contains("blocks public access"));
    locker(tenant, "a", json!({ "public": false, "policy": opens }), "InvalidSpec");

    // What was set by hand stays, until the spec names it.
    tenant.locker("a", json!({}));
    it.set_policy(&opens).unwrap();
    tenant.locker("a", json!({ "quota": "1Gi" }));
    assert_eq!(readable(), [true, false]);
    tenant.locker("a", json!({ "policy": "" }));
    assert_eq!(readable(), [false, false]);

    tenant.locker("a", json!({ "public": true, "policy": opens }));
    tenant.must("delete locker/a --timeout 2m");
    assert_eq!(readable(), [false, false]);
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn encryption_and_an_audit_follow_the_spec_but_the_admins_audit_stays() {
    let it = start();
    let tenant = &it.tenant;
    let settings = || {
        let shown = it.show("locker show a");
        ["encrypt", "audit_reads"].map(|name| shown[name] == true)
    };
    let both = json!({ "encrypt": true, "auditReads": true });
    tenant.locker("a", both.clone());
    it.put("a/x", "x");
    assert_eq!(it.show("stat a/x")["encrypted"], true);
    it.admin("locker update a --no-encrypt --no-audit-reads");
    until(|| settings() == [true, true]);
    tenant.locker("a", json!({}));
    assert_eq!(settings(), [false, false]);

    tenant.locker("a", both.clone());
    tenant.must("delete locker/a --timeout 2m");
    assert_eq!(settings(), [true, false]);

    it.admin("locker update a --audit-reads");
    tenant.locker("a", json!({}));
    assert_eq!(settings(), [true, true]);
    tenant.locker("a", both.clone());
    locker(tenant, "a", json!({ "encrypt": false, "auditReads": false }), "Forbidden");
    assert_eq!(settings(), [false, true]);
    tenant.locker("a", both);
    tenant.must("delete locker/a --timeout 2m");
    assert_eq!(settings(), [true, true]);
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_key_trusts_its_own_namespaces_accounts_and_no_field_reaches_anothers_locker() {
    let it = start();
    let Installation { tenant, other, .. } = &it;
    let account = |name| format!("kubernetes:system:serviceaccount:{}:{name}", tenant.0);
    tenant.locker("a", json!({ "serviceAccounts": ["app", "jobs"] }));
    let key = key_name(tenant, "a");
    let identities = || {
        let keys = it.show("key list");
        keys.as_array().unwrap().iter().find(|one| one["name"] == key).unwrap()["identities"]
            .clone()
    };
    assert_eq!(identities(), json!([account("app"), account("jobs")]));
    it.admin(&format!("key update {key} --identity ci:main --identity {}", account("*")));
    until(|| identities() == json!(["ci:main", account("app"), account("jobs")]));
    tenant.locker("a", json!({}));
    assert_eq!(identities(), json!(["ci:main"]));

    it.put("a/x", "private");
    let opens = policy("Allow", json!("*"), "s3:GetObject", &["a/*"]);
    let all = json!({
        "lockerName": "a", "public": true, "policy": opens, "encrypt": true, "auditReads": true,
        "serviceAccounts": ["app"],
    });
    locker(other, "alias", all, "NameTaken");
    assert!(locker(other, "b", json!({ "policy": opens }), "InvalidSpec").contains("resource"));
    let shown = it.show("locker show a");
    assert!(["public", "encrypt", "audit_reads"].iter().all(|name| shown[name] == false));
    assert!(!it.anybody_reads("x"));
    assert_eq!(identities(), json!(["ci:main"]));

    // Nor does the deletion of a resource that named the locker undo any setting.
    it.set_policy(&opens).unwrap();
    other.must("delete berth --all --timeout 2m");
    assert!(it.anybody_reads("x"));
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn new_lockers_may_name_each_other_in_policies_and_get_no_secret_before_those_hold() {
    let it = start();
    let Installation { tenant, other, .. } = &it;
    let sharing = |own: &str, key: &str| {
        let document =
            policy("Allow", json!({ "AWS": key }), "s3:GetObject", &[&format!("{own}/*")]);
        json!({ "policy": document, "deletionPolicy": "Delete" })
    };
    locker(tenant, "a", sharing("a", "nobody"), "InvalidSpec");
    locker(other, "b", sharing("b", "nobody"), "InvalidSpec");
    assert!(!has_secret(tenant, "a") && !has_secret(other, "b"));
    tenant.apply(&resource("Locker", "a", sharing("a", &key_name(other, "b"))));
    other.locker("b", sharing("b", &key_name(tenant, "a")));
    tenant.until_reason("locker/a", "Ready");
    assert!(has_secret(tenant, "a") && has_secret(other, "b"));

    // A policy that shuts everybody out does not keep the operator from its work.
    it.put("a/x", "x");
    let shuts = policy("Deny", json!("*"), "s3:*", &["a", "a/*"]);
    let functions = json!([{ "builtIn": "zstd", "trigger": "write" }]);
    tenant.locker("a", json!({ "policy": shuts, "deletionPolicy": "Delete" }));
    tenant.locker(
        "a",
        json!({ "policy": shuts, "deletionPolicy": "Delete", "versioning": "Enabled", "functions": functions }),
    );
    tenant.must("delete locker/a --timeout 2m");
    other.must("delete locker/b --timeout 2m");
    assert_eq!((it.show("locker list"), it.show("key list")), (json!([]), json!([])));
}
