//! What Lockers and FunctionObjects do.

use serde_json::{Value, json};

use crate::kubectl::{Namespace, project_file, resource, run, until, until_shows, variable};
use crate::release::Release;
use crate::workload::{Workload, shell, start_client};

pub fn the_examples_and_helm_test_work(release: &Release, _: &Workload) {
    release.helm(&["test", "berth"]);
    let user = Namespace::create("examples");
    for example in ["locker", "functions", "workload"] {
        let text =
            std::fs::read_to_string(project_file(&format!("examples/{example}.yaml"))).unwrap();
        run(
            &mut user.command("apply -f -"),
            text.replace("localhost/berth:dev", &variable("BERTH_TEST_IMAGE")).as_bytes(),
        )
        .unwrap();
    }
    user.must("wait berth --all --for condition=Ready --timeout 2m");
    user.must("wait job/round-trip --for condition=Complete --timeout 2m");
    assert!(user.must("logs job/round-trip -c read").starts_with("round-trip-"));
    until_shows("1", || user.field("locker/checkpoints", ".status.objects"));
    assert!(user.must("get locker checkpoints").contains("3.5MB/s"));
    user.must("delete berth --all --timeout 2m");
}

pub fn mistyped_specs_are_refused_in_plain_words(_: &Release, workload: &Workload) {
    let refused = |resource: Value, words: &str| {
        let error = workload.tenant.try_apply(&resource).unwrap_err();
        assert!(error.contains(words), "{error}");
    };
    for (spec, words) in [
        (json!({ "replicas": 0 }), "replicas must be from 1 to 7"),
        (json!({ "reservation": { "deadline": "30s" } }), "a deadline needs a size"),
        (json!({ "reservation": { "size": "1Gi" } }), "a size needs a deadline"),
        (json!({ "reservation": {} }), "or iops alone"),
        (json!({ "reservation": { "iops": 0 } }), "iops must be from 1"),
        (json!({ "maxObjects": -1 }), "maxObjects cannot be negative"),
        (json!({ "reservation": { "size": "1Gi", "deadline": 30 } }), "write a time with its unit"),
        (json!({ "reservation": { "bandwidth": "1Gbit" } }), "write bytes a second"),
        (json!({ "limit": "5KB/s" }), "at least 100kB/s"),
        (json!({ "quota": "100m" }), "write a size as"),
        (json!({ "quota": -1 }), "write a size as"),
        (json!({ "stripeSize": "1MB" }), "multiple of 4Ki"),
        (json!({ "tier": "tape" }), "nvme"),
        (json!({ "replica": 2 }), "unknown field"),
        (json!({ "lockerName": "berth.functions" }), "the cluster's own"),
        (
            json!({ "functions": [{ "builtIn": "other.theirs", "trigger": "read" }] }),
            "the built-ins are",
        ),
    ] {
        refused(resource("Locker", "wrong", spec), words);
    }
    refused(
        resource("Locker", "data", json!({ "lockerName": "other" })),
        "cannot change once the locker exists",
    );
    refused(resource("FunctionObject", "wrong", json!({ "source": {} })), "exactly one of");
    workload.tenant.locker(
        "spellings",
        json!({ "quota": 10_000_000_000u64, "stripeSize": "0.5MiB", "limit": "150KB/s" }),
    );
    let mut bare = resource("Locker", "bare", json!({}));
    bare.as_object_mut().unwrap().remove("spec");
    workload.tenant.apply(&bare);
    workload.tenant.until_reason("locker/bare", "Ready");
}

/// Prints `word`, after growing its memory to 8 MiB.
fn module(word: &str) -> Vec<u8> {
    let text = format!(
        r#"(module (import "wasi_snapshot_preview1" "fd_write" (func $write (param i32 i32 i32 i32) (result i32)))
        (memory (export "memory") 1) (data (i32.const 0) "\10\00\00\00\03\00\00\00") (data (i32.const 16) "{word}")
        (func (export "_start") (drop (memory.grow (i32.const 127)))
            (drop (call $write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))))"#
    );
    wat::parse_str(text).unwrap()
}

pub fn functions_are_checked_limited_and_kept_while_attached(
    release: &Release,
    workload: &Workload,
) {
    let tenant = &workload.tenant;
    workload.sh("berth function keygen /work/key");
    let sign = |word| {
        let script = "cat >/work/f.wasm; berth function sign /work/f.wasm --key /work/key >/dev/null; cat /work/f.wasm.sig";
        shell(tenant, "data", script, &module(word)).unwrap()
    };
    run(&mut tenant.command("create configmap code --from-file f.wasm=/dev/stdin"), &module("one"))
        .unwrap();
    let source = json!({ "configMap": { "name": "code", "key": "f.wasm" } });
    tenant.apply(&resource("FunctionObject", "word", json!({ "source": source })));
    assert!(
        tenant.until_reason("functionobject/word", "FunctionRefused").contains("only signed code")
    );

    // Until its function is attached, a new locker has no key.
    tenant.apply(&resource(
        "Locker",
        "words",
        json!({ "functions": [{ "name": "word", "trigger": "read" }] }),
    ));
    tenant.until_reason("locker/words", "FunctionRefused");
    assert!(tenant.attempt("get secret words").is_err());

    let trusted =
        json!({ "functions": { "trustedKeys": { "release": workload.sh("cat /work/key.pub") } } });
    release.upgrade(&[&format!("--set-json={trusted}")]);
    tenant.patch("functionobject/word", json!({ "spec": { "signature": sign("one") } }));
    tenant.until_reason("functionobject/word", "Ready");
    assert!(
        workload
            .sh("sha256sum /work/f.wasm")
            .starts_with(&tenant.field("functionobject/word", ".status.hash"))
    );
    tenant.until_reason("locker/words", "Ready");
    start_client(tenant, "words");
    let read = || shell(tenant, "words", "berth get words/a -", b"").unwrap_or_else(|error| error);
    shell(tenant, "words", "berth put - words/a", b"anything").unwrap();
    assert_eq!(read(), "one");

    let signature = sign("two");
    workload.sh("berth put /work/f.wasm data/f.wasm");
    let source = json!({ "configMap": null, "object": { "locker": "data", "name": "f.wasm" } });
    tenant.patch(
        "functionobject/word",
        json!({ "spec": { "source": source, "signature": signature } }),
    );
    until_shows("two", read);
    assert_eq!(workload.sh("berth get data/f.wasm - --function word"), "two");
    tenant.patch("functionobject/word", json!({ "spec": { "limits": { "memory": "4Mi" } } }));
    until_shows("memory limit of 4 MiB", read);

    let other = Namespace::create("other");
    other.locker("spy", json!({}));
    start_client(&other, "spy");
    let script = format!("berth touch spy/a; berth get spy/a - --function {}.word", tenant.0);
    assert!(shell(&other, "spy", &script, b"").unwrap_err().contains("there is no function"));
    assert!(!shell(&other, "spy", "berth function list", b"").unwrap().contains("word"));

    tenant.must("delete functionobject/word --wait=false");
    assert!(
        tenant.until_reason("functionobject/word", "InUse").contains("Locker words attaches it")
    );
    tenant.patch("locker/words", json!({ "spec": { "functions": null } }));
    tenant.must("wait functionobject/word --for delete --timeout 2m");
    until_shows("anything", read);
    assert_eq!(release.show("function list"), json!([]));
}

pub fn a_reservation_waits_for_room(release: &Release, workload: &Workload) {
    let tenant = &workload.tenant;
    let rate = release.show("status")["reservable_bytes_per_s"].as_u64().unwrap() / 3 * 2;
    let spec = json!({ "reservation": { "bandwidth": rate } });
    tenant.locker("early", spec.clone());
    tenant.apply(&resource("Locker", "late", spec));
    assert!(tenant.until_reason("locker/late", "NoFreeSlots").contains("free"));
    until_shows("NoFreeSlots", || tenant.look("events --for locker/late"));

    tenant.patch("locker/early", json!({ "spec": { "reservation": { "bandwidth": "2MB/s" } } }));
    tenant.until_reason("locker/late", "Ready");
    for (locker, rate) in [("early", 2_000_000), ("late", rate)] {
        assert_eq!(release.show(&format!("locker show {locker}"))["reserved_bytes_per_s"], rate);
        until_shows(&rate.to_string(), || {
            tenant.field(&format!("locker/{locker}"), ".status.reservedBytesPerSecond")
        });
    }
    tenant.must("delete locker early late --timeout 2m");
    assert_eq!(release.show("locker show late")["reserved_bytes_per_s"], 0);
}

pub fn namespaces_are_tenants(release: &Release, workload: &Workload) {
    let other = Namespace::create("other");
    release.admin("locker create by-hand").unwrap();
    for name in ["by-hand", "data"] {
        other.apply(&resource("Locker", name, json!({ "deletionPolicy": "Delete" })));
        other.until_reason(&format!("locker/{name}"), "NameTaken");
    }
    assert_eq!(other.must("get secrets -o name"), "");
    other.apply(&resource(
        "FunctionObject",
        "thief",
        json!({ "source": { "object": { "locker": "data", "name": "first" } } }),
    ));
    other.until_reason("functionobject/thief", "SourceMissing");
    let path = format!("../../{}/secrets/cipher", workload.tenant.0);
    let stolen = json!([{ "prefix": "key=", "secretKeyRef": { "name": path, "key": "key" } }]);
    other.apply(&resource("Locker", "thief", json!({ "functions": [{ "builtIn": "aes-256-gcm", "trigger": "read", "secretArgs": stolen }] })));
    other.until_reason("locker/thief", "SourceMissing");

    other.must("delete locker/by-hand --timeout 2m");
    release.admin("locker show by-hand").unwrap();
    other.locker("data", json!({ "lockerName": "other-data" }));
    start_client(&other, "data");
    assert_eq!(shell(&other, "data", "echo $BERTH_LOCKER", b"").unwrap(), "other-data");
    assert!(
        shell(&other, "data", "berth get data/first -", b"")
            .unwrap_err()
            .contains("no locker data")
    );

    workload.tenant.apply(&resource("Locker", "twin", json!({ "lockerName": "data" })));
    assert!(
        workload.tenant.until_reason("locker/twin", "NameTaken").contains("held by Locker data")
    );
    workload.tenant.apply(&resource("Locker", "cipher", json!({})));
    workload.tenant.until_reason("locker/cipher", "SecretTaken");
    workload.tenant.must("delete locker twin cipher --timeout 2m");
    assert_eq!(workload.tenant.json("secret/cipher")["data"].as_object().unwrap().len(), 1);
}

pub fn deletion_follows_the_policy(release: &Release, workload: &Workload) {
    let tenant = &workload.tenant;
    let other = Namespace::create("other");
    tenant.locker("kept", json!({}));
    start_client(tenant, "kept");
    shell(tenant, "kept", "berth put - kept/a", b"precious").unwrap();
    tenant.must("delete locker/kept --timeout 2m");
    until(|| tenant.attempt("get secret/kept").is_err());
    assert!(shell(tenant, "kept", "berth get kept/a -", b"").unwrap_err().contains("revoked"));

    other.apply(&resource("Locker", "kept", json!({})));
    other.until_reason("locker/kept", "NameTaken");
    other.must("delete locker/kept --timeout 2m");
    tenant.locker("heir", json!({ "lockerName": "kept", "deletionPolicy": "Delete" }));
    start_client(tenant, "heir");
    assert_eq!(shell(tenant, "heir", "berth get kept/a -", b"").unwrap(), "precious");
    tenant.must("delete locker/heir --timeout 2m");
    assert!(release.admin("locker show kept").unwrap_err().contains("no locker kept"));
    tenant.must("delete pod kept heir");
}

pub fn drift_is_repaired(release: &Release, workload: &Workload) {
    let tenant = &workload.tenant;
    for (namespace, secret) in [(tenant, "secret/data"), (&release.home, "secret/berth-keys")] {
        let before = namespace.field(secret, ".data");
        namespace.must(&format!("delete {secret}"));
        until(|| namespace.field(secret, ".data") == before);
    }
    let before = tenant.field("secret/data", ".data");
    tenant.patch("secret/data", json!({ "stringData": { "BERTH_ENDPOINT": "elsewhere:1" } }));
    until(|| tenant.field("secret/data", ".data") == before);

    let attached = release.show("function list data");
    release.admin("locker update data --quota 1Gi --bandwidth none").unwrap();
    release.admin("function detach zstd data").unwrap();
    until(|| release.show("function list data") == attached);
    until(|| release.show("locker show data")["quota_bytes"] == 10u64 << 30);
    assert_eq!(release.show("locker show data")["reserved_bytes_per_s"], 1_000_000);
}
