//! `berth secrets`, for a cluster that runs without Kubernetes.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, Subcommand, value_parser};
use serde_json::json;

use crate::output::Output;
use crate::secrets::{self, ADMIN_SECRET, CA, CA_DAYS, CA_KEY, CERTIFICATE, CLUSTER_SECRET};
use crate::secrets::{ENV, PRIVATE_KEY};
use crate::server;
use crate::units::show_time;

#[derive(Subcommand)]
#[command(after_help = "\
Examples:
  berth secrets create secrets --metadata host1:7410,host2:7410,host3:7410
  berth secrets renew secrets --days 365")]
pub enum Command {
    /// Make a directory with a new cluster's secrets, CA and certificate
    Create {
        /// The directory, which must not exist
        dir: PathBuf,
        /// Where the metadata servers will be, for the admin's `env` file
        #[arg(long, value_name = "HOST:PORT,...", required = true, value_delimiter = ',')]
        #[arg(value_parser = server::address)]
        metadata: Vec<String>,
        #[command(flatten)]
        life: Life,
    },
    /// Replace the certificate and its key with new ones from the same CA
    Renew {
        /// The directory that `berth secrets create` made
        dir: PathBuf,
        #[command(flatten)]
        life: Life,
    },
}

#[derive(Args)]
pub struct Life {
    /// How long the servers' certificate lasts
    #[arg(long, value_name = "N", default_value_t = 730)]
    #[arg(value_parser = value_parser!(u32).range(1..=i64::from(CA_DAYS)))]
    days: u32,
}

/// Each file, and who needs it.
const HOLDERS: [(&str, &str); 7] = [
    (CERTIFICATE, "for metadata servers and osd-nodes"),
    (PRIVATE_KEY, "for metadata servers and osd-nodes"),
    (CLUSTER_SECRET, "for metadata servers and osd-nodes; keep a copy, as all keys derive from it"),
    (ADMIN_SECRET, "for metadata servers and gateways"),
    (CA, "for all servers and clients"),
    (CA_KEY, "for no server; `berth secrets renew` needs it"),
    (ENV, "for the admin's shell"),
];

impl Command {
    pub async fn run(self, output: Output) -> Result<()> {
        let (dir, certificate, written) = match &self {
            Self::Create { dir, metadata, life } => {
                (dir, secrets::create(dir, &metadata.join(","), life.days)?, &HOLDERS[..])
            }
            Self::Renew { dir, life } => (dir, secrets::renew(dir, life.days)?, &HOLDERS[..2]),
        };
        let ends = berth_transport::expiry(certificate.as_bytes());
        let ends_unix_ms = ends.context("the new certificate cannot be read")? as u64 * 1000;
        let paths = written.iter().map(|(name, _)| dir.join(name).display().to_string());
        let paths: Vec<_> = paths.collect();
        let width = paths.iter().map(|path| path.chars().count()).max().unwrap_or(0);
        let lines = paths.iter().zip(written);
        let lines = lines.map(|(path, (_, holders))| format!("wrote {path:width$}  {holders}"));
        let last_line = format!("the certificate ends at {}", show_time(ends_unix_ms));
        let json = json!({ "files": paths, "certificate_ends_unix_ms": ends_unix_ms });
        output.lines(json, lines.chain([last_line])).await
    }
}
