//! What needs only an API server. `e2e/kube/api-test` runs these on the oldest that the chart
//! admits.

use std::process::Command;

use serde_json::{Value, json};

use crate::kubectl::{Namespace, project_file, released_file, resource, run};

/// Installs or replaces the definitions, as the steps of an upgrade do.
pub fn apply_definitions(namespace: &Namespace, dir: &str) {
    namespace.must(&format!("apply --server-side --force-conflicts -f {dir}"));
    namespace.must(&format!("wait --for condition=Established -f {dir}"));
}

fn with_definitions() -> Namespace {
    let namespace = Namespace::create("api");
    apply_definitions(&namespace, &project_file("crds"));
    namespace
}

fn dry_run(namespace: &Namespace, manifests: &str) -> Result<String, String> {
    run(&mut namespace.command("apply --dry-run=server -f -"), manifests.as_bytes())
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn todays_examples_and_the_released_ones_apply() {
    let namespace = with_definitions();
    for examples in [project_file("examples"), released_file("examples")] {
        let applied = namespace.must(&format!("apply --dry-run=server -f {examples}"));
        assert!(applied.contains("locker.berth.dev/checkpoints"), "{applied}");
    }
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn the_chart_is_accepted_with_todays_values_and_the_released_ones() {
    let namespace = with_definitions();
    let group = |name| json!({ "name": name, "disks": [{ "device": "/dev/sdb" }] });
    let options = format!(
        "--set-json=osd.groups={} --set=upgrade.autoFinish=true,networkPolicy.enabled=true,\
         s3.ingress.enabled=true,s3.ingress.host=s3.test,metadata.storage.hostPath.nodes={{a,b,c}}",
        json!([group("a"), group("b")])
    );
    let files = ["values.yaml", "values-one-node.yaml"].map(|name| format!("charts/berth/{name}"));
    let files = files.iter().flat_map(|file| [project_file(file), released_file(file)]);
    for flags in files.map(|file| format!("--values={file}")).chain([options]) {
        let mut helm = Command::new("helm");
        helm.args([
            "template",
            "berth",
            &project_file("charts/berth"),
            "--namespace",
            &namespace.0,
        ]);
        // With this it asks the API server for its version, and holds the chart to that.
        let rendered = run(helm.arg("--validate").args(flags.split(' ')), b"").unwrap();
        let applied = dry_run(&namespace, &rendered).unwrap();
        assert!(applied.contains("statefulset.apps/berth-metadata"), "{flags}: {applied}");
    }
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn gateways_get_a_service_account_with_reused_values_and_lose_it_in_a_rollback() {
    let namespace = with_definitions();
    let helm = |words: &[&str]| {
        run(Command::new("helm").args(["--namespace", &namespace.0]).args(words), b"").unwrap()
    };
    let gateway =
        |path| namespace.field("deployment/berth-s3", &format!(".spec.template.spec{path}"));
    helm(&["install", "berth", &released_file("charts/berth"), "--skip-crds"]);
    helm(&["upgrade", "berth", &project_file("charts/berth"), "--reuse-values"]);
    assert_eq!(gateway(".serviceAccountName"), "berth-s3");
    assert_eq!(gateway(".containers[0].env[*].value"), "kubernetes,audience=berth");
    helm(&["rollback", "berth"]);
    assert_eq!(gateway(".serviceAccountName"), "");
    helm(&["uninstall", "berth"]);
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn specs_of_access_are_taken_up_to_their_limits_and_name_no_other_namespace() {
    let namespace = with_definitions();
    let attempt = |spec| dry_run(&namespace, &resource("Locker", "a", spec).to_string());
    let accounts = |names: Value| json!({ "serviceAccounts": names });
    let many = |count| accounts((0..count).map(|number: u32| format!("a{number}")).collect());
    let policy = |bytes| json!({ "policy": " ".repeat(bytes) });
    for spec in [many(64), accounts(json!(["a".repeat(253), "a.b-c"])), policy(20 << 10)] {
        attempt(spec).unwrap();
    }
    let foreign = ["other:app", "other/app", "*", "app*", ""];
    let foreign = foreign.map(|name| (accounts(json!([name])), "in this namespace"));
    for (spec, words) in foreign.into_iter().chain([
        (many(65), "at most 64"),
        (accounts(json!(["a".repeat(254)])), "253"),
        (accounts(json!(["a", "a"])), "Duplicate"),
        (policy((20 << 10) + 1), "20480"),
        (json!({ "policy": { "Statement": [] } }), "policy"),
    ]) {
        let error = attempt(spec).unwrap_err();
        assert!(error.contains(words) && !error.contains("evaluating"), "{words}: {error}");
    }
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn the_definition_of_a_locker_has_room_for_twenty_more_sizes_and_rates() {
    let namespace = with_definitions();
    let mut definition = namespace.json("crd/lockers.berth.dev");
    let spec = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties";
    let fields = definition.pointer_mut(spec).unwrap();
    for number in 0..20 {
        fields[format!("more{number}")] = fields["limit"].clone();
    }
    run(&mut namespace.command("replace --dry-run=server -f -"), definition.to_string().as_bytes())
        .unwrap();
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn each_size_rate_and_time_is_taken_up_to_its_limit_and_refused_past_it_in_plain_words() {
    let namespace = with_definitions();
    let check = |spec: fn(&Value) -> Value, good: Value, bad: Value, words: &str| {
        let attempt =
            |value| dry_run(&namespace, &resource("Locker", "a", spec(value)).to_string());
        for value in good.as_array().unwrap() {
            attempt(value).unwrap();
        }
        for value in bad.as_array().unwrap() {
            let error = attempt(value).unwrap_err();
            assert!(error.contains(words) && !error.contains("evaluating"), "{value}: {error}");
        }
    };
    check(
        |size| json!({ "quota": size }),
        json!([1, 10_000_000_000u64, "1", "1B", "5K", "5kB", "5KB", "5KiB", "1.5Ti", "900PB"]),
        json!([0, -1, "0", "0.0Gi", "100m", "10gb", "10 Gi", "", "B", "lots"]),
        "write a size as",
    );
    check(
        |size| json!({ "stripeSize": size }),
        json!([65536, "64Ki", "68KiB", "0.5MiB", "16Mi"]),
        json!([61440, "60Ki", "65Ki", "1MB", "16388Ki", "900PB"]),
        "multiple of 4Ki",
    );
    check(
        |rate| json!({ "limit": rate }),
        json!([100_000, "100k", "100K/s", "100KB/s", "0.1MB/s", "98Ki", "1GiB/s"]),
        json!([99_999, "99.9kB/s", "97KiB/s", "1Gbit", "fast"]),
        "at least 100kB/s",
    );
    check(
        |time| json!({ "reservation": { "size": "1Gi", "deadline": time } }),
        json!(["1s", "1000ms", "1h30m", "168h"]),
        json!([30, "30", "999ms", "168h1s", "2d", "soon"]),
        "write a time with its unit",
    );
    // These are within the range, and only the pattern knows that Berth does not read them.
    check(
        |size| json!({ "quota": size }),
        json!([]),
        json!(["1e9", "5ki", "1Gi/s"]),
        "should match",
    );
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn specs_of_history_are_taken_up_to_their_limits_and_refused_past_them_in_plain_words() {
    let namespace = with_definitions();
    let attempt = |kind, spec| dry_run(&namespace, &resource(kind, "a", spec).to_string());
    let retention = |days| json!({ "objectLock": true, "defaultRetention": { "mode": "Compliance", "days": days } });
    let schedule = |every, keep| json!({ "snapshotSchedule": { "every": every, "keep": keep } });
    let rule = |mut fields: Value| {
        fields["id"] = "a".into();
        json!({ "lifecycle": [fields] })
    };
    let daily = json!({ "days": 1 });
    let rules = |count| {
        let all = (0..count).map(|id: u32| json!({ "id": id.to_string(), "expiration": daily }));
        json!({ "lifecycle": Value::from_iter(all) })
    };
    let to = |class| json!([{ "days": 0, "storageClass": class }]);
    let mut reserved = rule(json!({ "transitions": to("GLACIER_IR") }));
    reserved["reservation"] = json!({ "iops": 1 });
    let sizes = json!({ "largerThan": 0, "smallerThan": "1Mi" });
    for spec in [
        retention(1),
        retention(36_525),
        schedule("1s", 1),
        schedule("8784h", 1024),
        rule(json!({ "filter": sizes, "expiration": { "date": "2030-01-31" } })),
    ] {
        attempt("Locker", spec).unwrap();
    }
    let most = resource("Locker", "a", rules(1000)).to_string();
    run(&mut namespace.command("create --dry-run=server -f -"), most.as_bytes()).unwrap();
    for (spec, words) in [
        (json!({ "versioning": "Off" }), "Suspended"),
        (json!({ "objectLock": true, "versioning": "Suspended" }), "cannot be suspended"),
        (json!({ "defaultRetention": { "mode": "Governance", "days": 1 } }), "needs objectLock"),
        (retention(0), "days must be from 1 to 36525"),
        (retention(36_526), "days must be from 1 to 36525"),
        (schedule("1d", 1), "write a time with its unit"),
        (schedule("8785h", 1), "write a time with its unit"),
        (schedule("1h", 0), "keep must be from 1 to 1024"),
        (schedule("1h", 1025), "keep must be from 1 to 1024"),
        (rules(1001), "at most 1000"),
        (json!({ "lifecycle": [rules(1)["lifecycle"][0], rules(1)["lifecycle"][0]] }), "Duplicate"),
        (rule(json!({})), "needs an action"),
        (rule(json!({ "expiration": {} })), "either days or date"),
        (rule(json!({ "expiration": { "days": 0 } })), "greater than or equal to 1"),
        (rule(json!({ "expiration": { "date": "2030-02-30" } })), "of type date"),
        (rule(json!({ "expiration": daily, "expiredDeleteMarkers": true })), "a rule each"),
        (rule(json!({ "expiration": daily, "filter": { "largerThan": "big" } })), "should match"),
        (rule(json!({ "abortUploads": daily, "filter": sizes })), "no filter but a prefix"),
        (rule(json!({ "transitions": to("GLACIER") })), "GLACIER_IR"),
        (reserved, "no transitions"),
        (json!({ "source": {} }), "give either locker"),
        (json!({ "source": { "locker": "b", "snapshot": "c" } }), "give either locker"),
        (json!({ "source": { "locker": "a" } }), "its own source"),
        (json!({ "source": { "locker": "b", "namespace": "c" } }), "unknown field"),
    ] {
        let error = attempt("Locker", spec).unwrap_err();
        assert!(error.contains(words) && !error.contains("evaluating"), "{words}: {error}");
    }
    let named =
        |name: &str| attempt("LockerSnapshot", json!({ "locker": "a", "snapshotName": name }));
    named(&"s".repeat(63)).unwrap();
    for name in [&"s".repeat(64), "b@c", "=1", ""] {
        assert!(named(name).unwrap_err().contains("use 1 to 63"), "{name}");
    }
}

#[test]
#[ignore = "needs an API server: run e2e/kube/api-test"]
fn a_scheme_is_taken_up_to_sixteen_shards_and_never_beside_replicas() {
    let namespace = with_definitions();
    let attempt = |spec| dry_run(&namespace, &resource("Locker", "a", spec).to_string());
    let refused = |spec: Value, words: &str| {
        let error = attempt(spec.clone()).unwrap_err();
        assert!(error.contains(words) && !error.contains("evaluating"), "{spec}: {error}");
    };
    for scheme in ["none", "1+1", "4+2", "15+1", "6+10"] {
        attempt(json!({ "erasure": scheme, "coldErasure": scheme })).unwrap();
    }
    for scheme in ["15+2", "0+2", "4+0", "04+2", "4", "4+", "4+2+1", "4 + 2", "None", ""] {
        refused(json!({ "erasure": scheme }), "such as 4+2");
    }
    refused(json!({ "coldErasure": "9+8" }), "at most 16 in all");
    refused(json!({ "erasure": 6 }), "must be of type string");
    refused(json!({ "replicas": 3, "erasure": "4+2" }), "either replicas or a scheme");
    attempt(json!({ "replicas": 3, "erasure": "none", "coldErasure": "4+2" })).unwrap();
}
