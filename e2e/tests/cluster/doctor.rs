//! `berth doctor` on real servers, and what the status says of space.

use std::fs;

use berth_client::{ErrorKind, LockerOptions, Tier};
use berth_e2e::{Cluster, Setup, until, until_blocking};
use serde_json::{Value, json};

use crate::fixture::{
    self, create_locker, noise, refusal, short_lived, start, succeeds, until_disks_up,
};

const MIB: usize = 1 << 20;

/// The doctor's exit status and its report.
fn doctor(cluster: &Cluster) -> (i32, Value) {
    let output = cluster.cli(&["doctor", "--json"]).output().unwrap();
    let report = serde_json::from_slice(&output.stdout);
    let report = report.unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    (output.status.code().unwrap(), report)
}

fn codes(report: &Value) -> Vec<&str> {
    let findings = report["findings"].as_array().unwrap();
    findings.iter().map(|finding| finding["code"].as_str().unwrap()).collect()
}

/// Waits until the doctor finds just these.
fn until_found(cluster: &Cluster, exit: i32, wanted: &[&str]) -> Value {
    let mut last = (0, Value::Null);
    until_blocking(&format!("the doctor finds {wanted:?}"), || {
        let found = doctor(cluster);
        if found != last {
            println!("{}", found.1);
        }
        last = found;
        last.0 == exit && codes(&last.1) == wanted
    });
    last.1
}

#[tokio::test]
async fn the_doctor_passes_a_sound_cluster_and_names_what_it_cannot_check() {
    let (mut cluster, client, _) = start(Setup::new().metadata(3)).await;
    until_found(&cluster, 3, &["no-spare-node", "one-zone"]);
    let output = cluster.cli(&["doctor"]).output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(
        said.starts_with("warning    no-spare-node: ") && said.contains("\n  cure  "),
        "{said}"
    );

    cluster.add_osd(&[]);
    for (index, node) in cluster.osds.iter_mut().enumerate() {
        node.set("BERTH_ZONE", &format!("zone-{index}"));
        node.spawn();
    }
    until_disks_up(&client, 4).await;
    until_found(&cluster, 0, &[]);
    until_blocking("every check is made", || doctor(&cluster).1["unchecked"] == json!([]));

    cluster.osds[3].kill();
    until_found(&cluster, 3, &["disk-down"]);
    let address = cluster.osds[3].address();
    let is_named = || doctor(&cluster).1["unchecked"].to_string().contains(&address);
    until_blocking("the dead node is named as unchecked", is_named);
}

#[test]
fn the_doctor_hears_of_the_certificate_of_every_kind_of_server() {
    let mut cluster = Setup::new().osds(1).start();
    succeeds(&cluster, &["secrets", "create", "short", "--metadata", "127.0.0.1:1", "--days", "2"]);
    let short = cluster.scratch().join("short");
    for (variable, file) in
        [("BERTH_HTTPS_CERT", "server.pem"), ("BERTH_HTTPS_KEY", "server-key.pem")]
    {
        cluster.gateways[0].set(variable, short.join(file).to_str().unwrap());
    }
    cluster.gateways[0].start();
    // The other servers read their files again while they run. The old CA stays trusted.
    let tls = cluster.dir().join("tls");
    let authorities = [&tls, &short].map(|dir| fs::read_to_string(dir.join("ca.pem")).unwrap());
    fs::write(tls.join("ca.pem"), authorities.join("\n")).unwrap();
    for file in ["server.pem", "server-key.pem"] {
        fs::copy(short.join(file), tls.join(file)).unwrap();
    }

    let servers = [&cluster.metadata[0], &cluster.osds[0], &cluster.gateways[0]];
    until_blocking("every certificate is named", || {
        let (_, report) = doctor(&cluster);
        let mut findings = report["findings"].as_array().unwrap().iter();
        findings.find(|finding| finding["code"] == "certificate-expiring").is_some_and(|finding| {
            servers.iter().all(|server| finding["problem"].to_string().contains(&server.address()))
        })
    });
}

#[tokio::test]
async fn the_usable_space_can_be_written_and_the_status_warns_before_puts_fail() {
    let (cluster, client, locker) = start(short_lived().disk_size("32Mi")).await;
    let status = || fixture::json(&cluster, &["status"]);
    let first_line = || succeeds(&cluster, &["status"]).lines().next().unwrap().to_owned();
    let usable_mib = status()["usable_bytes"].as_u64().unwrap() >> 20;
    assert!((24..32).contains(&usable_mib), "{usable_mib}");
    assert_eq!(status()["writes"], "ok");
    let put = async |number: u64| locker.object(number.to_string()).put(noise(number, MIB)).await;

    for number in 0..usable_mib - 2 {
        put(number).await.unwrap();
    }
    until_blocking("space is low", || status()["writes"] == "space-low");
    assert!(first_line().contains("space is low"));
    let mut stored = usable_mib - 2;
    while put(stored).await.is_ok() {
        stored += 1;
    }
    assert!((usable_mib..32).contains(&stored), "{stored} MiB of {usable_mib}");
    until_blocking("the disks are full", || status()["writes"] == "full");
    assert!(first_line().starts_with("health    FULL: "));
    let series = r#"berth_space_usable_bytes{settings="default"}"#;
    until_blocking("the metric is 0", || cluster.metadata[0].metric(series) == Some(0.0));
    let (exit, report) = doctor(&cluster);
    assert!(exit == 4 && codes(&report).contains(&"space-full"), "{report}");

    for number in 0..stored {
        locker.object(number.to_string()).delete().await.unwrap();
    }
    until("there is room again", async || status()["writes"] == "ok").await;
    let cold = create_locker(&client, "cold", LockerOptions::new().tier(Some(Tier::Hdd))).await;
    assert_eq!(refusal(cold.object("a").put("x").await), ErrorKind::TooFewDisks);
    assert!(first_line().starts_with("health    TOO FEW NODES: "));
}
