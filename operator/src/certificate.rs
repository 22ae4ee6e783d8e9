//! A CA, and the servers' certificate from it.

use std::time::{Duration, SystemTime};

use berth_transport::SERVER_NAME;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, Error, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose,
};

/// A day.
pub const DAY: Duration = Duration::from_secs(86_400);

/// A certificate and its private key, in PEM.
pub struct Pair {
    /// The certificate.
    pub certificate: String,
    /// The key.
    pub key: String,
}

/// A certificate's parameters. It is valid from a day ago, for clocks that are behind.
fn params(names: Vec<String>, subject: &str, days: u32) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::new(names)?;
    let now = SystemTime::now();
    params.distinguished_name.push(DnType::CommonName, subject);
    params.not_before = (now - DAY).into();
    params.not_after = (now + DAY * days).into();
    Ok(params)
}

/// A new CA.
pub fn authority(days: u32) -> Result<Pair, Error> {
    let mut params = params(Vec::new(), "Berth CA", days)?;
    let key = KeyPair::generate()?;
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(Pair { certificate: params.self_signed(&key)?.pem(), key: key.serialize_pem() })
}

/// A new certificate for servers.
pub fn issue(authority: &Pair, days: u32) -> Result<Pair, Error> {
    let issuer =
        Issuer::from_ca_cert_pem(&authority.certificate, KeyPair::from_pem(&authority.key)?)?;
    let mut params = params(vec![SERVER_NAME.into()], SERVER_NAME, days)?;
    let key = KeyPair::generate()?;
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params.use_authority_key_identifier_extension = true;
    Ok(Pair { certificate: params.signed_by(&key, &issuer)?.pem(), key: key.serialize_pem() })
}
