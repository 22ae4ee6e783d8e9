//! A tenant: a pod with a Locker's Secret, and the data that it wrote at the start.

use serde_json::json;

use crate::kubectl::{Namespace, run, variable};
use crate::release::Release;

const CIPHER_KEY: &str = "5ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e75ec2e7aaaa";

/// Reads an object with nothing but the S3 variables. SigV2 is one HMAC, whose key is 64 hex
/// digits.
const S3_GET: &str = r#"#!/work/bin/sh -e
padded() { printf %s "$AWS_SECRET_ACCESS_KEY" | tr 0-9a-f "$1"; }
sha1() { sha1sum | cut -c 1-40 | xxd -r -p; }
expires=$(($(date +%s) + 600))
signature=$({
  padded '\154\155\156\157\150\151\152\153\144\145\075\076\077\070\071\072'
  { padded '\006\007\004\005\002\003\000\001\016\017\127\124\125\122\123\120'
    printf 'GET\n\n\n%s\n/%s/%s' $expires $BUCKET_NAME $1; } | sha1
} | sha1 | base64 | sed 's/+/%2B/g')
exec wget -qO- "$AWS_ENDPOINT_URL/$BUCKET_NAME/$1?AWSAccessKeyId=$AWS_ACCESS_KEY_ID&Expires=$expires&Signature=$signature"
"#;

/// Each round is new processes, so it finds the cluster anew; the benchmark keeps its connections.
const LOAD: &str = r#"
rm -f /work/stop /work/ended /work/errors /work/rounds; touch /work/errors
(until [ -e /work/stop ]; do
  berth bench write --locker $BERTH_LOCKER --size 1Ki --clients 1 --seconds 10 || echo bench >>/work/errors
done) &
until [ -e /work/stop ]; do
  round=$((round + 1))
  seq $round 9999 | berth put - $BERTH_LOCKER/load/$round || echo put $round >>/work/errors
  [ "$(berth get $BERTH_LOCKER/load/$round -)" = "$(seq $round 9999)" ] || echo get $round >>/work/errors
  [ "$(/work/s3-get load/$round)" = "$(seq $round 9999)" ] || echo s3 $round >>/work/errors
  echo $round >/work/rounds; sleep 0.5
done
wait; touch /work/ended"#;

/// Runs a command again if it never reached the cluster. The released client dials only once, and
/// the released chart stops a member while the Service may still send connections to it.
const REDIAL: &str = r#"
berth() {
  local errors=/work/stderr-$1
  command berth "$@" 2>$errors && return
  cat $errors >&2
  grep -q '^error: cannot connect to the cluster: .*timed out' $errors && command berth "$@"
}"#;

pub struct Workload {
    pub tenant: Namespace,
    /// The script that `under_load` runs.
    load: String,
    digest: String,
}

/// A pod with a shell, `berth`, and the variables of the Secret of its own name.
pub fn start_client(namespace: &Namespace, name: &str) {
    start_client_from(&variable("BERTH_TEST_IMAGE"), namespace, name);
}

fn start_client_from(image: &str, namespace: &Namespace, name: &str) {
    let mounts = json!([{ "name": "work", "mountPath": "/work" }]);
    let tools = "cp /bin/busybox /work/ && mkdir /work/bin && /work/busybox --install -s /work/bin";
    namespace.start_pod(name, json!({
        "initContainers": [{ "name": "tools", "image": variable("BERTH_TEST_BUSYBOX"), "command": ["sh", "-c", tools], "volumeMounts": mounts }],
        "containers": [{
            "name": "shell", "image": image, "command": ["/work/bin/sleep", "inf"], "volumeMounts": mounts,
            "env": [{ "name": "PATH", "value": "/usr/local/bin:/work/bin" }], "envFrom": [{ "secretRef": { "name": name } }],
        }],
        "volumes": [{ "name": "work", "emptyDir": {} }],
    }));
}

pub fn shell(
    namespace: &Namespace,
    pod: &str,
    script: &str,
    input: &[u8],
) -> Result<String, String> {
    run(
        namespace.command(&format!("exec -i {pod} -c shell -- sh -o pipefail -ec")).arg(script),
        input,
    )
}

impl Workload {
    /// With today's `berth` as the tenant's client.
    pub fn start(release: &Release) -> Self {
        Self::start_from(&variable("BERTH_TEST_IMAGE"), LOAD.into(), release)
    }

    /// With the released `berth` as the tenant's client.
    pub fn start_released(release: &Release) -> Self {
        Self::start_from(&variable("BERTH_TEST_RELEASED_IMAGE"), [REDIAL, LOAD].concat(), release)
    }

    /// Writes through two attached functions, one of them with a key from a Secret.
    fn start_from(image: &str, load: String, release: &Release) -> Self {
        let tenant = Namespace::create("tenant");
        tenant.must(&format!("create secret generic cipher --from-literal key={CIPHER_KEY}"));
        let key = json!({ "prefix": "key=", "secretKeyRef": { "name": "cipher", "key": "key" } });
        tenant.locker("data", json!({
            "stripeSize": "256Ki", "quota": "10Gi", "limit": "20MB/s", "reservation": { "bandwidth": "1MB/s" },
            "functions": [{ "builtIn": "zstd", "trigger": "write" }, { "builtIn": "aes-256-gcm", "trigger": "write", "secretArgs": [key] }],
        }));
        start_client_from(image, &tenant, "data");
        shell(&tenant, "data", "cat >/work/s3-get; chmod +x /work/s3-get", S3_GET.as_bytes())
            .unwrap();
        let script =
            "seq 200000 | berth put - $BERTH_LOCKER/first >/dev/null; seq 200000 | sha256sum";
        let digest = shell(&tenant, "data", script, b"").unwrap();
        let workload = Self { tenant, load, digest };
        let stored: u64 =
            workload.sh("berth get $BERTH_LOCKER/first - --raw | wc -c").parse().unwrap();
        assert!((1..600_000).contains(&stored), "1.2 MB were stored as {stored} bytes");
        assert!(!release.admin("function list data").unwrap().contains(CIPHER_KEY));
        workload
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        shell(&self.tenant, "data", script, b"").unwrap()
    }

    #[track_caller]
    pub fn verify(&self) {
        assert_eq!(self.sh("berth get $BERTH_LOCKER/first - | sha256sum"), self.digest);
        // A Service follows its new pods a moment after they are ready.
        let s3 = "for try in $(seq 10); do /work/s3-get first && break; sleep 1; done | sha256sum";
        assert_eq!(self.sh(s3), self.digest);
        assert_eq!(self.sh("echo again | berth put - $BERTH_LOCKER/last >/dev/null; berth get $BERTH_LOCKER/last -"), "again");
    }

    /// No request may fail while `work` runs, and all that was written must read back afterwards.
    pub fn under_load(&self, work: impl FnOnce()) {
        shell(
            &self.tenant,
            "data",
            "cat >/work/load; sh /work/load >/dev/null 2>/work/log </dev/null &",
            self.load.as_bytes(),
        )
        .unwrap();
        work();
        self.sh("touch /work/stop; until [ -e /work/ended ]; do sleep 0.2; done");
        assert_eq!(self.sh("cat /work/errors"), "", "{}", self.sh("cat /work/log"));
        let check = r#"cd /work; berth get -r $BERTH_LOCKER/load/ back >/dev/null
            for round in $(seq $(cat rounds)); do seq $round 9999 | cmp - back/$round; done; cat rounds"#;
        assert!(self.sh(check).parse::<u32>().unwrap() >= 10);
    }
}
