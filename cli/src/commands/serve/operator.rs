//! `berth operator`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use berth_operator::{Config, Rollout};
use clap::Args;

use crate::function::read_public_key;
use crate::server::{self, Daemon};
use crate::units;

const SWITCHES: [&str; 4] =
    ["refuse_service_accounts", "create_keys", "restart_osd_nodes", "finish_upgrades"];

#[derive(Args)]
#[command(mut_args(server::switches(&SWITCHES)))]
#[command(mut_arg("http_listen", |flag| flag.default_value("0.0.0.0:7405").required(false)))]
#[command(after_help = "\
Example:
  berth operator --endpoint berth-metadata.berth.svc:7410 --keys-secret berth-keys --tls-secret berth-tls

The chart runs it. Elsewhere, KUBECONFIG names the cluster and the operator's own namespace.")]
pub struct Operator {
    /// The metadata servers, as pods reach them. Required
    #[arg(long, value_name = "HOST:PORT,...")]
    endpoint: String,
    /// The S3 gateway, as pods reach it. With this, Lockers' Secrets have the AWS_* variables
    #[arg(long, value_name = "URL")]
    s3_url: Option<String>,
    /// Have a Locker that names service accounts say that no gateway takes their tokens
    #[arg(long)]
    refuse_service_accounts: bool,
    /// The Secret with cluster-secret and admin-secret. Required
    #[arg(long, value_name = "NAME")]
    keys_secret: String,
    /// Make that Secret if it is missing
    #[arg(long)]
    create_keys: bool,
    /// The Secret with the servers' tls.crt, tls.key and ca.crt [default: plain TCP]
    #[arg(long, value_name = "NAME")]
    tls_secret: Option<String>,
    /// Keep a CA in this Secret, and issue and renew --tls-secret from it
    #[arg(long, value_name = "NAME")]
    ca_secret: Option<String>,
    /// Trust the code that these keys sign: a directory of PEM public keys
    #[arg(long, value_name = "DIR")]
    trusted_keys: Option<PathBuf>,
    /// The namespaces to serve [default: all]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    namespaces: Vec<String>,
    /// The Lease that its replicas contend for
    #[arg(long, value_name = "NAME", default_value = "berth-operator")]
    lease: String,
    /// How often each resource is compared with the cluster
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = units::duration)]
    resync: Duration,
    /// The labels of the servers' workloads in the operator's namespace, for the next two
    #[arg(long, value_name = "LABEL=VALUE,...")]
    workloads: Option<String>,
    /// Restart the outdated pods of DaemonSets that update on deletion, one at a time
    #[arg(long)]
    restart_osd_nodes: bool,
    /// Run `berth upgrade finish` once every workload is rolled out. There is no way back after it
    #[arg(long)]
    finish_upgrades: bool,
    #[command(flatten)]
    daemon: Daemon,
}

/// Reads the public keys in `dir`, by their files' names. Hidden entries belong to the kubelet.
fn read_signers(dir: &Path) -> Result<BTreeMap<String, [u8; 32]>> {
    let mut signers = BTreeMap::new();
    for entry in std::fs::read_dir(dir).with_context(|| format!("cannot read {}", dir.display()))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') {
            signers.insert(name, read_public_key(&entry.path())?);
        }
    }
    Ok(signers)
}

impl Operator {
    pub fn run(self) -> Result<()> {
        ensure!(self.resync >= Duration::from_secs(1), "--resync is at least 1s");
        ensure!(
            self.workloads.as_ref().is_some_and(|labels| !labels.trim().is_empty())
                == (self.restart_osd_nodes || self.finish_upgrades),
            "--workloads goes with --restart-osd-nodes or --finish-upgrades, and each needs it"
        );
        let rollout =
            self.workloads.filter(|labels| !labels.trim().is_empty()).map(|selector| Rollout {
                selector,
                restarts_osd_nodes: self.restart_osd_nodes,
                finishes_upgrades: self.finish_upgrades,
            });
        let config = Config {
            rollout,
            endpoint: self.endpoint,
            s3_url: self.s3_url,
            refuse_service_accounts: self.refuse_service_accounts,
            keys_secret: self.keys_secret,
            create_keys: self.create_keys,
            tls_secret: self.tls_secret,
            ca_secret: self.ca_secret,
            signers: self
                .trusted_keys
                .as_deref()
                .map(read_signers)
                .transpose()?
                .unwrap_or_default(),
            namespaces: self.namespaces,
            lease: self.lease,
            identity: server::host_name(),
            resync: self.resync,
        };
        self.daemon.run(async |lifecycle| {
            Ok(berth_operator::run(config, lifecycle.registry, lifecycle.ready, lifecycle.stop)
                .await?)
        })
    }
}
