//! `berth lifecycle`, and what other commands show of the rules.

use std::fs;

use berth_e2e::{Cluster, Setup};
use serde_json::{Value, json};

use crate::fixture::{fails_with, json, start, succeeds};

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

fn write_rules(cluster: &Cluster, rules: &Value) {
    fs::write(cluster.scratch().join("rules.json"), rules.to_string()).unwrap();
}

#[tokio::test]
async fn rules_from_flags_are_shown_as_awss_json_which_sets_the_same_rules() {
    let (cluster, client, locker) = start(Setup::new().osds(1).env("BERTH_TIER", "hdd")).await;
    for line in [
        "logs --expire 1d",
        "logs --prefix logs/ --transition 30d:glacier_ir --expire 90d",
        "temp --tag a=b=c --tag d= --larger-than 1Ki --smaller-than 1Mi --expire 2999-01-01",
        "past --expire-noncurrent 7d --transition-noncurrent 1d:STANDARD_IA --keep-newer 3",
        "tidy --expire-markers --abort-uploads 2 --disabled",
    ] {
        if line.contains("STANDARD_IA") {
            let add = format!("lifecycle add data {line}");
            fails_with(&cluster, &words(&add), "needs ssd disks");
            succeeds(&cluster, &words("locker update data --tier hdd"));
        }
        succeeds(&cluster, &words(&format!("lifecycle add data {line}")));
    }
    let wanted = json!({ "Rules": [
        {
            "ID": "logs", "Status": "Enabled", "Filter": { "Prefix": "logs/" },
            "Transitions": [{ "Days": 30, "StorageClass": "GLACIER_IR" }],
            "Expiration": { "Days": 90 },
        },
        {
            "ID": "temp", "Status": "Enabled",
            "Filter": { "And": {
                "Tags": [{ "Key": "a", "Value": "b=c" }, { "Key": "d", "Value": "" }],
                "ObjectSizeGreaterThan": 1024, "ObjectSizeLessThan": 1 << 20,
            }},
            "Expiration": { "Date": "2999-01-01T00:00:00Z" },
        },
        {
            "ID": "past", "Status": "Enabled", "Filter": {},
            "NoncurrentVersionExpiration": { "NoncurrentDays": 7, "NewerNoncurrentVersions": 3 },
            "NoncurrentVersionTransitions": [
                { "NoncurrentDays": 1, "NewerNoncurrentVersions": 3, "StorageClass": "STANDARD_IA" },
            ],
        },
        {
            "ID": "tidy", "Status": "Disabled", "Filter": {},
            "Expiration": { "ExpiredObjectDeleteMarker": true },
            "AbortIncompleteMultipartUpload": { "DaysAfterInitiation": 2 },
        },
    ]});
    assert_eq!(json(&cluster, &words("lifecycle show data")), wanted);
    let shown = succeeds(&cluster, &words("lifecycle show data"));
    assert!(shown.contains("to GLACIER_IR after 30d; expire after 90d"), "{shown}");

    let rules = locker.lifecycle().await.unwrap();
    succeeds(&cluster, &words("lifecycle clear data"));
    assert_eq!(client.locker("data").info().await.unwrap().lifecycle_rules, None);
    let mut from_aws = wanted;
    from_aws["TransitionDefaultMinimumObjectSize"] = "all_storage_classes_128K".into();
    from_aws["Rules"][1]["Expiration"]["Date"] = "2999-01-01T00:00:00+00:00".into();
    write_rules(&cluster, &from_aws);
    succeeds(&cluster, &words("lifecycle set data rules.json"));
    assert_eq!(locker.lifecycle().await.unwrap(), rules);

    let written = locker.object("logs/a").put("x").await.unwrap();
    let midnight = (written.modified_unix_ms / 86_400_000 + 91) * 86_400_000;
    let expiry = json(&cluster, &words("stat data/logs/a"))["expiry"].clone();
    assert_eq!(expiry, json!({ "unix_ms": midnight, "rule": "logs" }));
    assert!(succeeds(&cluster, &words("stat data/logs/a")).contains("00:00:00Z, by rule logs"));
    succeeds(&cluster, &words("lifecycle remove data logs"));
    assert_eq!(json(&cluster, &words("stat data/logs/a"))["expiry"], Value::Null);
    assert_eq!(json(&cluster, &words("locker show data"))["lifecycle_rules"], 3);
}

#[tokio::test]
async fn a_doubtful_rule_is_refused_and_sets_nothing() {
    let (cluster, _, locker) = start(Setup::new().osds(1)).await;
    for (line, said) in [
        ("add data a", "at least one action"),
        ("add data a --expire 12h", "whole number of days"),
        ("add data a --expire 2999-01-01T12:00", "midnight"),
        ("add data a --expire 1d --keep-newer 1", "--expire-noncurrent"),
        ("add data a --transition 1d:GLACIER", "GLACIER_IR (hdd)"),
        ("add data a --transition 1d:GLACIER_IR", "needs hdd disks"),
        ("add absent a --expire 1d", "no locker absent"),
        ("remove data a", "no lifecycle rule"),
    ] {
        fails_with(&cluster, &words(&format!("lifecycle {line}")), said);
    }
    for (extra, said) in [
        (json!({}), "needs a Filter"),
        (json!({ "Filter": { "prefix": "a" } }), "unknown field `prefix`"),
        (json!({ "Filter": {}, "Prefix": "a" }), "belongs in that"),
        (json!({ "Filter": { "Prefix": "a", "And": {} } }), "all its conditions in that"),
    ] {
        let mut rule = extra;
        rule["Status"] = "Enabled".into();
        rule["Expiration"] = json!({ "Days": 1 });
        write_rules(&cluster, &json!({ "Rules": [rule] }));
        fails_with(&cluster, &words("lifecycle set data rules.json"), said);
    }
    assert_eq!(locker.lifecycle().await.unwrap(), []);
}
