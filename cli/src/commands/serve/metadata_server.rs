//! `berth metadata-server`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use berth_client::AccessKey;
use berth_client::Erasure;
use berth_metadata_server::{AuditConfig, AuditOutput, Config};
use berth_types::limits::REPLICAS_MAX;
use clap::{Args, value_parser};

use crate::input::or_none::{OrNone, or_none};
use crate::server::{self, Launch, Serving};
use crate::units;

#[derive(Args)]
#[command(mut_arg("allow_unsigned_functions", server::switch))]
#[command(mut_arg("listen", |flag| flag.default_value("0.0.0.0:7410").required(false)))]
#[command(mut_arg("http_listen", |flag| flag.default_value("0.0.0.0:7420").required(false)))]
#[command(after_help = "\
Examples:
  berth metadata-server --config .berth/metadata-0/config.yaml
  berth metadata-server --dir /var/lib/berth --advertise m0:7410 \\
      --peers m0:7410,m1:7410,m2:7410 --admin-secret-file admin --cluster-secret-file cluster \\
      --tls-cert tls.crt --tls-key tls.key --tls-ca ca.crt")]
pub struct MetadataServer {
    /// Where to keep the log, snapshots and state. Required
    #[arg(long)]
    dir: PathBuf,
    /// The advertised addresses of all members, this one included. To join a running cluster, this
    /// one and any other will do [default: this one alone]
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',')]
    #[arg(value_parser = server::address)]
    peers: Vec<String>,
    /// The id of the access key that may do anything
    #[arg(long, value_name = "ID", default_value = "admin")]
    admin_key_id: String,
    /// Holds that key's secret, of 16 characters or more. BERTH_ADMIN_SECRET may hold the secret
    /// itself
    #[arg(long, value_name = "FILE")]
    admin_secret_file: Option<PathBuf>,
    /// The replicas of a locker that names none
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u8).range(1..=i64::from(REPLICAS_MAX)))]
    default_replicas: u8,
    /// The scheme, such as 4+2, of a locker that names neither replicas nor a scheme, or none
    #[arg(long, value_name = "K+M", default_value = "none")]
    #[arg(value_parser = |text: &str| or_none(text, str::parse::<Erasure>))]
    default_erasure: OrNone<Erasure>,
    /// The requests a second that all reservations together may ask of the leader
    #[arg(long, value_name = "N", default_value_t = berth_metadata_server::RESERVABLE_IOPS_DEFAULT)]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    reservable_iops: u64,
    /// How long a capability lasts, and so how long freed space waits: 1s to 1h
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = capability_ttl)]
    capability_ttl: Duration,
    /// The fewest commands between two snapshots
    #[arg(long, value_name = "COMMANDS", default_value_t = 100_000)]
    #[arg(value_parser = value_parser!(u64).range(1..))]
    snapshot_after: u64,
    /// The memory for cached records
    #[arg(long, value_name = "SIZE", default_value = "128Mi", value_parser = units::size)]
    cache_size: u64,
    /// How long a disk may be down before its pieces are copied elsewhere
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = units::duration)]
    repair_after: Duration,
    /// The time between scrubs, or 0 for none unasked
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = units::duration)]
    scrub_every: Duration,
    /// Give up an S3 multipart upload when no part has come for this long
    #[arg(long, value_name = "TIME", default_value = "7d", value_parser = units::duration)]
    abandon_uploads_after: Duration,
    /// How long a day of a lifecycle rule lasts: 1s to 1d. Shorten it only for tests, as rules then
    /// delete that much sooner
    #[arg(long, value_name = "TIME", default_value = "1d", value_parser = lifecycle_day)]
    lifecycle_day: Duration,
    /// Where the leader writes the audit log's lines of JSON: a file, stdout, or none
    #[arg(long, value_name = "FILE", default_value = "stdout")]
    audit_log: PathBuf,
    /// How much of the metadata the history for `berth audit` may take, or 0 for none
    #[arg(long, value_name = "SIZE", default_value = "32Mi", value_parser = units::size)]
    audit_history: u64,
    /// Holds the master keys for encrypted lockers, one a line and the newest last [default: one
    /// that follows from the cluster's secret]
    #[arg(long, value_name = "FILE")]
    master_keys_file: Option<PathBuf>,
    /// Run functions that no trusted key has signed
    #[arg(long)]
    allow_unsigned_functions: bool,
    #[command(flatten)]
    serving: Serving,
}

fn capability_ttl(text: &str) -> Result<Duration> {
    let ttl = units::duration(text)?;
    ensure!((1.0..=3600.0).contains(&ttl.as_secs_f64()), "a capability lasts from 1s to 1h");
    Ok(ttl)
}

pub fn lifecycle_day(text: &str) -> Result<Duration> {
    let day = units::duration(text)?;
    let allowed = Duration::from_secs(1)..=berth_metadata_server::LIFECYCLE_DAY_DEFAULT;
    ensure!(allowed.contains(&day), "a lifecycle day lasts from 1s to 1d");
    Ok(day)
}

fn audit_output(path: PathBuf) -> Option<AuditOutput> {
    match path.to_str() {
        Some("none") => None,
        Some("stdout" | "-") => Some(AuditOutput::Stdout),
        _ => Some(AuditOutput::File(path)),
    }
}

impl MetadataServer {
    pub fn run(self) -> Result<()> {
        let secret = server::secret("admin-secret", self.admin_secret_file.as_deref())?;
        self.serving.run(async |Launch { address, security, listener, lifecycle }| {
            let config = Config {
                dir: self.dir,
                peers: if self.peers.is_empty() { vec![address.clone()] } else { self.peers },
                address,
                security,
                admin: AccessKey::new(self.admin_key_id.trim(), secret),
                default_replicas: self.default_replicas,
                default_erasure: self.default_erasure.0,
                reservable_iops: self.reservable_iops,
                capability_ttl: self.capability_ttl,
                snapshot_after_commands: self.snapshot_after,
                cache_bytes: self.cache_size,
                repair_after: self.repair_after,
                scrub_every: Some(self.scrub_every).filter(|every| !every.is_zero()),
                abandon_uploads_after: self.abandon_uploads_after,
                lifecycle_day: self.lifecycle_day,
                audit: AuditConfig {
                    output: audit_output(self.audit_log),
                    history_bytes: self.audit_history,
                },
                master_keys_file: self.master_keys_file,
                allow_unsigned_functions: self.allow_unsigned_functions,
            };
            berth_metadata_server::run(
                config,
                listener,
                lifecycle.registry,
                lifecycle.ready,
                lifecycle.failed,
                lifecycle.stop,
            )
            .await
        })
    }
}
