//! The secrets and certificates of a cluster that runs without the operator, as files.

pub mod private_file;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use berth_auth::secret::random;
use berth_operator::certificate::{self, Pair};

use crate::input::{env_file, text_file};

pub const CA: &str = "ca.pem";
pub const CA_KEY: &str = "ca-key.pem";
pub const CERTIFICATE: &str = "server.pem";
pub const PRIVATE_KEY: &str = "server-key.pem";
pub const CLUSTER_SECRET: &str = "cluster-secret";
pub const ADMIN_SECRET: &str = "admin-secret";
pub const ENV: &str = "env";
pub const ADMIN_KEY_ID: &str = "admin";

/// A CA outlasts many certificates, as every client holds it.
pub const CA_DAYS: u32 = 7300;

pub fn new_secret() -> String {
    hex::encode(random::<32>())
}

/// A new CA, and a certificate from it.
pub fn new_certificates(ca_days: u32, days: u32) -> Result<(Pair, Pair)> {
    let authority = certificate::authority(ca_days).context("cannot make a CA")?;
    let issued = certificate::issue(&authority, days).context("cannot make a certificate")?;
    Ok((authority, issued))
}

/// Makes `dir` with all that a new cluster needs. Returns the servers' certificate.
pub fn create(dir: &Path, endpoint: &str, days: u32) -> Result<String> {
    ensure!(
        !dir.try_exists().with_context(|| format!("cannot use {}", dir.display()))?,
        "{} exists: name a new directory, or run `berth secrets renew` for a new certificate",
        dir.display()
    );
    let (authority, issued) = new_certificates(CA_DAYS, days)?;
    let admin_secret = new_secret();
    // The CA is given as text, so that the file works wherever it is copied.
    let variables = [
        (env_file::ENDPOINT, endpoint),
        (env_file::CA, &authority.certificate),
        (env_file::KEY_ID, ADMIN_KEY_ID),
        (env_file::KEY_SECRET, &admin_secret),
    ];
    let exports = variables.map(|(name, value)| env_file::export(name, value) + "\n").concat();
    let files = [
        (CA, authority.certificate.as_str()),
        (CA_KEY, &authority.key),
        (CERTIFICATE, &issued.certificate),
        (PRIVATE_KEY, &issued.key),
        (CLUSTER_SECRET, &(new_secret() + "\n")),
        (ADMIN_SECRET, &format!("{admin_secret}\n")),
        (ENV, &exports),
    ];
    private_file::write_directory(dir, &files)?;
    Ok(issued.certificate)
}

/// Replaces the certificate and its key in `dir` with new ones from the same CA. Returns the new
/// certificate.
pub fn renew(dir: &Path, days: u32) -> Result<String> {
    let read = |name| {
        let text = text_file::read(&dir.join(name));
        text.context("renewing needs the CA and its key, as `berth secrets create` left them")
    };
    let authority = Pair { certificate: read(CA)?, key: read(CA_KEY)? };
    let issued = certificate::issue(&authority, days).context("cannot make a certificate")?;
    berth_transport::check_certificate(&issued.certificate, &authority.certificate)
        .with_context(|| format!("{CA_KEY} is not the key of {CA}"))?;
    private_file::write(dir.join(PRIVATE_KEY), &issued.key)?;
    private_file::write(dir.join(CERTIFICATE), &issued.certificate)?;
    Ok(issued.certificate)
}
