//! A server's secrets and certificates.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use berth_auth::secret::Secret;
use berth_metrics::gauges;
use berth_transport::{Authority, ClientTls, Security, ServerTls, expiries};
use clap::Args;
use prometheus::Registry;

use super::layered::{switch, variable};
use crate::input::text_file;

const HOW_TO_MAKE: &str = "`berth secrets create DIR` makes all that a cluster needs";
/// How often the certificates' files are looked at again.
const WATCH_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Args)]
#[command(mut_arg("no_tls", switch))]
#[group(skip)]
pub struct Settings {
    /// Holds the secret that all servers share, of 16 characters or more. BERTH_CLUSTER_SECRET may
    /// hold the secret itself
    #[arg(long, value_name = "FILE")]
    cluster_secret_file: Option<PathBuf>,
    /// The server's PEM certificate chain, for the DNS name berth.internal
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The certificate's PEM private key
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// The PEM certificates that sign those of the other servers
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Use plain TCP, on which anyone in between can read and change the data
    #[arg(long)]
    no_tls: bool,
}

impl Settings {
    pub fn load(&self) -> Result<Security> {
        let text = secret("cluster-secret", self.cluster_secret_file.as_deref())?;
        let tls = match (&self.tls_cert, &self.tls_key, &self.tls_ca) {
            _ if self.no_tls => None,
            (Some(cert), Some(key), Some(ca)) => Some(load_tls(cert, key, ca)?),
            _ => bail!(
                "TLS needs all of --tls-cert, --tls-key and --tls-ca: give them, or --no-tls. \
                 {HOW_TO_MAKE}"
            ),
        };
        Ok(Security { cluster_secret: Secret::parse("the cluster secret", &text)?, tls })
    }
}

/// Loads a server's TLS files, and refuses a set with which no other server could reach it.
fn load_tls(cert: &Path, key: &Path, ca: &Path) -> Result<(ServerTls, ClientTls)> {
    let load = || {
        let server = ServerTls::new(cert.into(), key.into())?;
        let client = ClientTls::new(Authority::File(ca.into()))?;
        server.check_trusted_by(&client).map(|()| (server, client))
    };
    load().map_err(|error| {
        let [cert, key, ca] = [cert, key, ca].map(Path::display);
        let files = format!("--tls-cert {cert}, --tls-key {key} and --tls-ca {ca}");
        anyhow!("cannot use {files}: {error}. {HOW_TO_MAKE}")
    })
}

/// Logs it once whenever the certificate in use stops being trusted, as when it ends, or when its
/// files are replaced by wrong ones.
pub fn warn_when_untrusted(security: &Security) {
    let Some((server, client)) = security.tls.clone() else { return };
    tokio::spawn(async move {
        let mut was_trusted = true;
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let checked = server.check_trusted_by(&client);
            if was_trusted && let Err(cause) = &checked {
                tracing::error!(%cause, "new connections to this server will fail");
            }
            was_trusted = checked.is_ok();
        }
    });
}

/// The secret in `file`, or else in the variable for `name`. No flag takes a secret itself, as
/// every user of the host can read a command line.
pub fn secret(name: &str, file: Option<&Path>) -> Result<String> {
    let variable = variable(name);
    let text = match file {
        Some(file) => text_file::read(file)?,
        None => {
            std::env::var(&variable).ok().filter(|text| !text.is_empty()).with_context(|| {
                format!(
                    "the {} is missing: give --{name}-file, or set {variable}",
                    name.replace('-', " ")
                )
            })?
        }
    };
    Secret::parse(&format!("the {}", name.replace('-', " ")), &text)?;
    Ok(text.trim().to_owned())
}

/// Keeps a metric of when the certificates in use end, as their files are replaced.
pub fn show_expiry(security: &Security, registry: &Registry) -> Result<()> {
    let Some(tls) = security.tls.clone() else { return Ok(()) };
    let name = "berth_certificate_expiry_timestamp_seconds";
    let gauges = gauges(registry, name, "When a certificate ends", &["certificate"])?;
    tokio::spawn(async move {
        loop {
            for (label, end) in ["server", "ca"].into_iter().zip(expiries(&tls)) {
                end.inspect(|end| gauges.with_label_values(&[label]).set(*end));
            }
            tokio::time::sleep(WATCH_INTERVAL).await;
        }
    });
    Ok(())
}
