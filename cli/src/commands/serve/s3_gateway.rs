//! `berth s3-gateway`.

use std::net::IpAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use berth_client::AccessKey;
use berth_s3_gateway::{IssuerConfig, MEMORY_MIN_BYTES};
use berth_transport::{Authority, ClientTls, ServerTls};
use clap::Args;
use ipnet::IpNet;

use crate::process::{memory, threads};
use crate::server::{self, Daemon};
use crate::units;

const THREADS_HELP: &str = "Threads for requests [default: one for each core, up to 8]";

#[derive(Args)]
#[command(mut_arg("no_tls", server::switch))]
#[command(mut_arg("http_listen", |flag| flag.default_value("0.0.0.0:7401").required(false)))]
#[command(mut_arg("threads", |flag| flag.help(THREADS_HELP)))]
#[command(after_help = "\
Examples:
  berth s3-gateway --config .berth/s3-gateway/config.yaml
  berth s3-gateway --metadata m0:7410,m1:7410,m2:7410 --admin-secret-file admin --tls-ca ca.crt \\
      --domain s3.example.com --https-cert tls.crt --https-key tls.key")]
pub struct S3Gateway {
    /// Where to serve S3
    #[arg(long, value_name = "HOST:PORT", default_value = "0.0.0.0:7400")]
    #[arg(value_parser = server::address)]
    listen: String,
    /// The metadata servers. Required
    #[arg(long, value_name = "HOST:PORT,...", value_delimiter = ',', required = true)]
    #[arg(value_parser = server::address)]
    metadata: Vec<String>,
    /// The id of the admin's access key
    #[arg(long, value_name = "ID", default_value = "admin")]
    admin_key_id: String,
    /// Holds that key's secret. BERTH_ADMIN_SECRET may hold the secret itself
    #[arg(long, value_name = "FILE")]
    admin_secret_file: Option<PathBuf>,
    /// The PEM certificates that sign those of the cluster's servers
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Reach the cluster by plain TCP
    #[arg(long)]
    no_tls: bool,
    /// Names under which BUCKET.NAME addresses a bucket [default: only paths do]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    domain: Vec<String>,
    /// Serve S3 by HTTPS, with this PEM certificate chain [default: plain HTTP]
    #[arg(long, value_name = "FILE")]
    https_cert: Option<PathBuf>,
    /// That certificate's PEM private key
    #[arg(long, value_name = "FILE")]
    https_key: Option<PathBuf>,
    /// The proxies whose X-Forwarded-For and X-Forwarded-Proto are believed [default: none]
    #[arg(long, value_name = "NETWORK,...", value_delimiter = ',', value_parser = network)]
    trusted_proxy: Vec<IpNet>,
    /// An OIDC issuer whose tokens get temporary keys, or kubernetes for this cluster's; put ; between
    /// several. Options may follow: ,audience=TEXT (default berth) ,ca=FILE ,keys=URL
    #[arg(long, value_name = "NAME=URL", value_delimiter = ';')]
    oidc_issuer: Vec<IssuerConfig>,
    /// The memory for reads of up to 64Ki, or 0 for none
    #[arg(long, value_name = "SIZE", default_value = "32Mi", value_parser = units::size)]
    read_cache: u64,
    /// All the memory that it may take, with the read cache [default: the container's limit, or
    /// else the machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    memory: Option<u64>,
    #[command(flatten)]
    daemon: Daemon,
}

fn network(text: &str) -> Result<IpNet> {
    let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
    parsed.context("give an address, or a network such as 10.0.0.0/8")
}

impl S3Gateway {
    pub fn run(self) -> Result<()> {
        let secret = server::secret("admin-secret", self.admin_secret_file.as_deref())?;
        let admin = AccessKey::new(self.admin_key_id.trim(), secret);
        let cluster = berth_client::Config::new(&self.metadata.join(","), admin.clone());
        let cluster = match self.tls_ca {
            _ if self.no_tls => cluster.without_tls(),
            Some(ca) => {
                let loaded = ClientTls::new(Authority::File(ca.clone()));
                loaded.with_context(|| format!("cannot use --tls-ca {}", ca.display()))?;
                cluster.ca_file(ca)
            }
            None => bail!("give the cluster's CA with --tls-ca, or --no-tls"),
        };
        let cluster = berth_client::gateway::with_cache(cluster, self.read_cache as usize);
        let memory_bytes =
            self.memory.unwrap_or_else(memory::limit_bytes).saturating_sub(self.read_cache);
        let shortage = (memory_bytes < MEMORY_MIN_BYTES).then(|| {
            format!("a gateway needs {}Mi beside its --read-cache", MEMORY_MIN_BYTES >> 20)
        });
        if let (Some(shortage), Some(_)) = (&shortage, self.memory) {
            bail!("{shortage}: raise --memory, or lower --read-cache");
        }
        let tls = match (self.https_cert, self.https_key) {
            (None, None) => None,
            (Some(cert), Some(key)) => Some(ServerTls::for_https(cert, key)?),
            _ => bail!("HTTPS needs both --https-cert and --https-key"),
        };
        let domains = self.domain.iter().map(|name| name.trim().trim_matches('.').to_owned());
        let domains: Vec<_> = domains.filter(|name| !name.is_empty()).collect();
        if let Some(name) = domains.iter().find(|name| name.contains([':', '/', '*'])) {
            bail!("--domain takes a DNS name with no scheme, port or *, which {name:?} is not");
        }
        self.daemon.or_threads(threads::all_cores()).run(async |lifecycle| {
            let listener = server::bind(&self.listen, "--listen").await?;
            tracing::info!(listen = %listener.local_addr()?, https = tls.is_some(), "listening");
            if let Some(shortage) = shortage {
                tracing::warn!("{shortage}, and may be killed under load: raise its memory limit");
            }
            let name = server::host_name();
            let address = server::reachable(listener.local_addr()?);
            let config = berth_s3_gateway::Config {
                name,
                address,
                cluster,
                admin,
                domains,
                tls,
                memory_bytes,
                trusted_proxies: self.trusted_proxy,
                issuers: self.oidc_issuer,
            };
            Ok(berth_s3_gateway::run(
                config,
                listener,
                lifecycle.registry,
                lifecycle.ready,
                lifecycle.obstacle,
                lifecycle.stop,
            )
            .await?)
        })
    }
}
