//! Whether a server's certificate would be trusted, and in plain words why not.

use std::sync::Arc;

use berth_types::{ErrorKind, Result};
use berth_units::show_time;
use rustls::CertificateError as Fault;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{ServerName, UnixTime};

use super::tls::{SERVER_NAME, certificates, provider, roots};

/// Checks a server's certificate chain as a caller that trusts `authority` now would. Both are PEM.
pub fn check_certificate(chain: impl AsRef<[u8]>, authority: impl AsRef<[u8]>) -> Result<()> {
    verify(chain.as_ref(), authority.as_ref()).map_err(|cause| ErrorKind::Invalid.because(cause))
}

fn verify(chain: &[u8], authority: &[u8]) -> Result<(), String> {
    let chain = certificates("the TLS certificate", chain)?;
    let verifier =
        WebPkiServerVerifier::builder_with_provider(Arc::new(roots(authority)?), provider());
    let verifier = verifier.build().map_err(|error| format!("the CA does not load: {error}"))?;
    let name = ServerName::try_from(SERVER_NAME).map_err(|error| error.to_string())?;
    let verdict = verifier.verify_server_cert(&chain[0], &chain[1..], &name, &[], UnixTime::now());
    verdict.map(drop).map_err(|error| explain(&error))
}

/// What is wrong, as a sentence. For a bad certificate it also says what a good one has.
pub fn explain(error: &rustls::Error) -> String {
    match error {
        rustls::Error::InvalidCertificate(fault) => format!("the certificate {}", describe(fault)),
        rustls::Error::InconsistentKeys(_) => "the key is not that of the certificate".into(),
        other => other.to_string(),
    }
}

fn describe(fault: &Fault) -> String {
    let show = |time: &UnixTime| show_time(time.as_secs().saturating_mul(1000));
    match fault {
        Fault::UnknownIssuer | Fault::BadSignature => "is not signed by the trusted CA: it must \
            be from that CA, with any intermediate certificates after it in its file"
            .into(),
        Fault::NotValidForName | Fault::NotValidForNameContext { .. } => {
            format!("lacks DNS:{SERVER_NAME} among its subject alternative names")
        }
        Fault::ExpiredContext { time, not_after } => {
            format!("ended at {}, and this clock says {}", show(not_after), show(time))
        }
        Fault::NotValidYetContext { time, not_before } => {
            format!("starts at {}, and this clock says {}", show(not_before), show(time))
        }
        Fault::InvalidPurpose | Fault::InvalidPurposeContext { .. } => {
            "is not for servers: its extended key usage must have serverAuth".into()
        }
        Fault::Other(other) => match other.0.downcast_ref() {
            Some(webpki::Error::CaUsedAsEndEntity) => "is a CA's, as `openssl req -x509` makes \
                them: a server's must have basicConstraints CA:FALSE, even if it signs itself"
                .into(),
            Some(webpki::Error::UnsupportedCertVersion) => format!(
                "has no extensions: it must be X.509 version 3, with the subject alternative name \
                 DNS:{SERVER_NAME}"
            ),
            _ => format!("is refused: {other}"),
        },
        other => format!("is refused: {other}"),
    }
}
