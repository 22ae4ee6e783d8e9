//! A real Prometheus scrapes the pods, through the API server, and answers the dashboards' queries.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use berth_e2e::Process;
use serde_json::{Value, json};

use crate::kubectl::{project_file, run, until_shows};
use crate::release::Release;
use crate::workload::Workload;

/// The targets and labels that the chart's PodMonitor gives.
fn targets(release: &Release, proxy: &str) -> Value {
    let target = |pod: Value| {
        let name = pod["metadata"]["name"].as_str().unwrap();
        let ports = &pod["spec"]["containers"][0]["ports"];
        let port = &ports
            .as_array()
            .unwrap()
            .iter()
            .find(|port| port["name"] == "metrics")
            .unwrap()["containerPort"];
        let path =
            format!("/api/v1/namespaces/{}/pods/{name}:{port}/proxy/metrics", release.home.0);
        let labels = json!({ "__metrics_path__": path, "instance": name, "pod": name, "namespace": release.home.0, "node": pod["spec"]["nodeName"] });
        json!({ "targets": [proxy], "labels": labels })
    };
    release.pods().into_iter().map(target).collect()
}

fn queries(namespace: &str) -> Vec<String> {
    let mut queries = Vec::new();
    for file in std::fs::read_dir(project_file("charts/berth/dashboards")).unwrap() {
        let dashboard: Value =
            serde_json::from_slice(&std::fs::read(file.unwrap().path()).unwrap()).unwrap();
        for target in dashboard["panels"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|panel| panel["targets"].as_array().unwrap())
        {
            let query = target["expr"]
                .as_str()
                .unwrap()
                .replace("$namespace", namespace)
                .replace("$__rate_interval", "1m");
            queries.push(
                ["$locker", "$node", "$function"]
                    .iter()
                    .fold(query, |query, all| query.replace(all, ".*")),
            );
        }
    }
    queries
}

pub fn every_panel_has_data(release: &Release, workload: &Workload) {
    // Only a locker with these settings has their series.
    let spec = json!({ "maxObjects": 1_000_000, "reservation": { "iops": 5 } });
    workload.tenant.patch("locker/data", json!({ "spec": spec }));
    let burst = json!({ "size": "10Mi", "deadline": "30s" });
    workload.tenant.locker("bursts", json!({ "deletionPolicy": "Delete", "reservation": burst }));

    let mut proxy = Process::spawn(release.home.command("proxy --port 0").stdout(Stdio::piped()));
    let mut greeting = BufReader::new(proxy.stdout().unwrap()).lines();
    let greeting = greeting.next().unwrap().unwrap();
    let scrape = json!({ "job_name": "berth", "static_configs": targets(release, greeting.rsplit(' ').next().unwrap()) });
    let rules = project_file("charts/berth/alerts/rules.yaml");
    let config = json!({ "global": { "scrape_interval": "2s" }, "scrape_configs": [scrape] });
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("prometheus.yml"), config.to_string()).unwrap();
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--log.level=error",
        &format!("--web.listen-address={address}"),
    ];
    let _prometheus = Process::spawn(Command::new("prometheus").args(flags).current_dir(&dir));

    // An alert on a series that nothing exports could never fire.
    let rules = std::fs::read_to_string(rules).unwrap();
    let words = rules
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("berth_"));
    let all: Vec<_> =
        queries(&release.home.0).into_iter().chain(words.map(str::to_owned)).collect();
    assert!(all.len() > 40);
    for query in all {
        until_shows("has data", || {
            let found = run(
                Command::new("promtool").args([
                    "query",
                    "instant",
                    &format!("http://{address}"),
                    &query,
                ]),
                b"",
            );
            if found.as_ref().is_ok_and(|found| {
                found.lines().any(|line| line.contains("=>") && !line.contains("NaN"))
            }) {
                return "has data".into();
            }
            workload.verify();
            format!("{query}: {found:?}")
        });
    }
    workload.tenant.must("delete locker bursts --timeout 2m");
}
