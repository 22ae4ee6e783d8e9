//! One installation of the chart, in a namespace of its own.

use std::process::Command;

use serde_json::{Value, json};

use crate::kubectl::{Namespace, project_file, run, until, variable};

pub const MEMBERS: &str = "-l app.kubernetes.io/component=metadata";
pub const OSDS: &str = "-l app.kubernetes.io/component=osd";
pub const OPERATOR: &str = "-l app.kubernetes.io/component=operator";

pub struct Release {
    pub home: Namespace,
    /// The host's directory that holds the disks' directories.
    pub host_dir: String,
    values: Vec<String>,
}

impl Release {
    /// The defaults, but for the image, small disks of its own, and less patience.
    pub fn prepare(prefix: &str) -> Self {
        let home = Namespace::create(prefix);
        let image = variable("BERTH_TEST_IMAGE");
        let host_dir = format!("/var/lib/{}", home.0);
        let (repository, tag) = image.rsplit_once(':').unwrap();
        let disk = json!({ "directory": format!("{host_dir}/disk"), "size": "1Gi" });
        let values = json!({
            "image": { "repository": repository, "tag": tag },
            "osd": { "groups": [{ "name": "default", "disks": [disk] }], "extraArgs": ["--disk-speed=100MB/s"] },
            "operator": { "resync": "5s" },
            "livenessProbe": { "periodSeconds": 4, "failureThreshold": 3 },
        });
        Self { home, host_dir, values: Vec::new() }.with(values)
    }

    pub fn with(mut self, values: Value) -> Self {
        self.values.push(format!("--set-json={values}"));
        self
    }

    #[track_caller]
    pub fn helm(&self, words: &[&str]) -> String {
        run(Command::new("helm").args(["--namespace", &self.home.0]).args(words), b"").unwrap()
    }

    /// Installs or upgrades, and waits.
    pub fn upgrade(&self, flags: &[&str]) {
        self.upgrade_to(&project_file("charts/berth"), flags);
    }

    pub fn upgrade_to(&self, chart: &str, flags: &[&str]) {
        let mut words = vec!["upgrade", "--install", "berth", chart, "--wait", "--timeout=6m"];
        words.extend(self.values.iter().map(String::as_str).chain(flags.iter().copied()));
        self.helm(&words);
    }

    /// A command with the admin's key.
    pub fn admin(&self, words: &str) -> Result<String, String> {
        self.home.attempt(&format!("exec berth-metadata-0 -- berth {words}"))
    }

    #[track_caller]
    pub fn show(&self, words: &str) -> Value {
        serde_json::from_str(&self.admin(&format!("{words} --json")).unwrap()).unwrap()
    }

    pub fn pods(&self) -> Vec<Value> {
        let pods = self
            .home
            .json("pods -l app.kubernetes.io/name=berth,app.kubernetes.io/component!=test");
        pods["items"].as_array().unwrap().clone()
    }

    /// Waits for nine ready pods, three voters and three disks.
    pub fn until_whole(&self) {
        until(|| {
            let ready = |pod: &Value| {
                pod["status"]["containerStatuses"][0]["ready"] == true
                    && pod["metadata"]["deletionTimestamp"].is_null()
            };
            let pods = self.pods();
            pods.len() == 9 && pods.iter().all(ready)
        });
        until(|| {
            let Ok(status) = self.admin("status --json") else { return false };
            let status: Value = serde_json::from_str(&status).unwrap();
            let three_up = |all: &Value| {
                all.as_array().is_some_and(|all| {
                    all.len() == 3
                        && all.iter().all(|one| one["up"] == true && one["voter"] != false)
                })
            };
            three_up(&status["members"]) && three_up(&status["disks"])
        });
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.home.look("get pods -o wide"));
            eprintln!(
                "{}",
                self.home.look("logs -l app.kubernetes.io/name=berth --prefix --tail 15")
            );
        }
        _ = run(
            Command::new("helm").args(["uninstall", "berth", "--namespace", &self.home.0]),
            b"",
        );
    }
}
