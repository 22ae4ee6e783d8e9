//! kubectl, in one namespace.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

/// A guard against a hang. The kubelet retries some things only once in a minute or two.
const PATIENCE: Duration = Duration::from_secs(240);

/// A command's stdout, or its stderr if it fails.
pub fn run(command: &mut Command, input: &[u8]) -> Result<String, String> {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    _ = child.stdin.take().unwrap().write_all(input);
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// Polls until what `look` gives holds `wanted`.
#[track_caller]
pub fn until_shows(wanted: &str, mut look: impl FnMut() -> String) {
    let started = Instant::now();
    loop {
        let found = look();
        if found.contains(wanted) {
            return;
        }
        assert!(started.elapsed() < PATIENCE, "waited in vain for {wanted:?} in {found:?}");
        std::thread::sleep(Duration::from_millis(500));
    }
}

#[track_caller]
pub fn until(mut holds: impl FnMut() -> bool) {
    until_shows("true", || holds().to_string());
}

pub fn project_file(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// A file of the last release.
pub fn released_file(path: &str) -> String {
    format!("{}/source/{path}", berth_e2e::released().display())
}

pub fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} is not set: see e2e/kube/test"))
}

pub fn resource(kind: &str, name: &str, spec: Value) -> Value {
    json!({ "apiVersion": "berth.dev/v1alpha1", "kind": kind, "metadata": { "name": name }, "spec": spec })
}

pub fn pod(name: &str, mut spec: Value) -> Value {
    spec["terminationGracePeriodSeconds"] = 0.into();
    json!({ "apiVersion": "v1", "kind": "Pod", "metadata": { "name": name }, "spec": spec })
}

pub struct Namespace(pub String);

impl Namespace {
    pub fn create(prefix: &str) -> Self {
        let namespace = Self(format!("{prefix}-{:04x}", rand::random::<u16>()));
        namespace.must(&format!("create namespace {}", namespace.0));
        namespace
    }

    /// `words` are split at spaces.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.args(["--namespace", &self.0]).args(words.split_whitespace());
        command
    }

    pub fn attempt(&self, words: &str) -> Result<String, String> {
        run(&mut self.command(words), b"")
    }

    #[track_caller]
    pub fn must(&self, words: &str) -> String {
        match self.attempt(words) {
            Ok(output) => output,
            Err(error) => panic!("kubectl {words}: {error}"),
        }
    }

    /// Its output, or its error.
    pub fn look(&self, words: &str) -> String {
        self.attempt(words).unwrap_or_else(|error| error)
    }

    pub fn field(&self, what: &str, path: &str) -> String {
        self.look(&format!("get {what} -o jsonpath={{{path}}}"))
    }

    pub fn json(&self, what: &str) -> Value {
        serde_json::from_str(&self.must(&format!("get {what} -o json"))).unwrap()
    }

    pub fn try_apply(&self, resource: &Value) -> Result<String, String> {
        run(&mut self.command("apply -f -"), resource.to_string().as_bytes())
    }

    #[track_caller]
    pub fn apply(&self, resource: &Value) {
        self.try_apply(resource).unwrap();
    }

    #[track_caller]
    pub fn patch(&self, what: &str, patch: Value) {
        run(self.command(&format!("patch {what} --type merge -p")).arg(patch.to_string()), b"")
            .unwrap();
    }

    /// Waits until the Ready condition has this reason, for the present spec. Gives its message.
    #[track_caller]
    pub fn until_reason(&self, what: &str, reason: &str) -> String {
        let mut message = String::new();
        until_shows(&format!("current {reason}:"), || {
            let resource = self.json(what);
            let mut conditions = resource["status"]["conditions"].as_array().into_iter().flatten();
            let Some(ready) = conditions.find(|one| one["type"] == "Ready") else {
                return "no status".into();
            };
            let current = ready["observedGeneration"] == resource["metadata"]["generation"];
            message = ready["message"].as_str().unwrap().to_owned();
            format!(
                "{} {}: {message}",
                if current { "current" } else { "stale" },
                ready["reason"].as_str().unwrap()
            )
        });
        message
    }

    /// Applies a Locker, and waits until it is ready.
    #[track_caller]
    pub fn locker(&self, name: &str, spec: Value) {
        self.apply(&resource("Locker", name, spec));
        self.until_reason(&format!("locker/{name}"), "Ready");
    }

    pub fn start_pod(&self, name: &str, spec: Value) {
        // A new namespace gets its service account a moment after it is made.
        until_shows("created", || {
            self.try_apply(&pod(name, spec.clone())).unwrap_or_else(|error| error)
        });
        self.must(&format!("wait pod/{name} --for condition=Ready --timeout 4m"));
    }

    /// A root shell on `node`, with `volume` at /volume.
    pub fn start_janitor(&self, node: &str, mut volume: Value) {
        volume["name"] = "volume".into();
        let container = json!({
            "name": "shell", "image": variable("BERTH_TEST_BUSYBOX"), "command": ["sleep", "inf"],
            "volumeMounts": [{ "name": "volume", "mountPath": "/volume" }],
        });
        self.start_pod(
            "janitor",
            json!({ "nodeName": node, "containers": [container], "volumes": [volume] }),
        );
    }

    #[track_caller]
    pub fn janitor(&self, script: &str, input: &[u8]) -> String {
        run(self.command("exec -i janitor -- sh -ec").arg(script), input).unwrap()
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.look("get pods,berth -o wide"));
            eprintln!("{}", self.look("events --types Warning"));
        }
        // The operator may be gone by now.
        for resource in self.attempt("get berth -o name").unwrap_or_default().lines() {
            self.look(&format!(
                r#"patch {resource} --type merge -p {{"metadata":{{"finalizers":null}}}}"#
            ));
        }
        self.look(&format!("delete namespace {} --wait=false", self.0));
    }
}
