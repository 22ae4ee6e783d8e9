//! TLS, with certificates that are read again when their files change. Berth's own links take only
//! 1.3.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use berth_types::{ErrorKind, Result};
use parking_lot::Mutex;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::{
    ClientConfig, ConnectionCommon, RootCertStore, ServerConfig, SupportedProtocolVersion,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::buffered::Buffered;
use super::{Stream, trust};

/// The name that every server's certificate must hold. Pods change their addresses, so a client
/// checks that it reached the cluster, and the request names the disk or member.
pub const SERVER_NAME: &str = "berth.internal";

/// rustls asks the socket for 4 KiB at a time, which is too many system calls for a piece.
const SOCKET_BUFFER_BYTES: usize = 64 << 10;
const RECORDS_BUFFER_BYTES: usize = 256 << 10;

/// A value that both ends of one TLS connection know, and nobody in between. Zeros without TLS.
pub type Binding = [u8; 32];

/// Where PEM text is.
#[derive(Clone, Debug)]
pub enum Authority {
    /// In a file, which is read again for each connection.
    File(PathBuf),
    /// Here.
    Pem(String),
}

impl Authority {
    fn read(&self) -> Result<Vec<u8>, String> {
        let bytes = match self {
            Self::File(path) => std::fs::read(path)
                .map_err(|error| format!("cannot read {}: {error}", path.display()))?,
            Self::Pem(text) => text.clone().into_bytes(),
        };
        Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
    }
}

type Build<T> = fn(&[Vec<u8>]) -> Result<T, String>;

struct Reloading<T> {
    sources: Vec<Authority>,
    build: Build<T>,
    current: Mutex<Loaded<T>>,
}

struct Loaded<T> {
    texts: Vec<Vec<u8>>,
    built: Arc<T>,
    /// The last texts that did not load.
    refused: Vec<Vec<u8>>,
}

/// When the first of the certificates in `pem` ends, in seconds since 1970.
#[cfg(feature = "server")]
pub fn expiry(pem: &[u8]) -> Option<i64> {
    ends(pem).min()
}

#[cfg(feature = "server")]
fn ends(pem: &[u8]) -> impl Iterator<Item = i64> {
    CertificateDer::pem_slice_iter(pem).flatten().filter_map(|der| {
        Some(x509_parser::parse_x509_certificate(&der).ok()?.1.validity().not_after.timestamp())
    })
}

#[cfg(feature = "server")]
impl ServerTls {
    /// When the certificate in use ends.
    pub(super) fn expiry(&self) -> Option<i64> {
        expiry(&self.0.first_text())
    }
}

#[cfg(feature = "server")]
impl ClientTls {
    /// When the last trusted CA ends.
    pub(super) fn expiry(&self) -> Option<i64> {
        ends(&self.0.first_text()).max()
    }
}

/// When the certificate in use ends, and when the last trusted CA does.
#[cfg(feature = "server")]
pub fn expiries((server, client): &(ServerTls, ClientTls)) -> [Option<i64>; 2] {
    [server.expiry(), client.expiry()]
}

impl<T> Reloading<T> {
    fn first_text(&self) -> Vec<u8> {
        self.get();
        self.current.lock().texts[0].clone()
    }

    fn new(sources: Vec<Authority>, build: Build<T>) -> Result<Arc<Self>> {
        let load = || {
            let texts = sources.iter().map(Authority::read).collect::<Result<Vec<_>, _>>()?;
            build(&texts).map(|built| Loaded { texts, built: Arc::new(built), refused: Vec::new() })
        };
        let current = Mutex::new(load().map_err(|cause| ErrorKind::Invalid.because(cause))?);
        Ok(Arc::new(Self { sources, build, current }))
    }

    /// A certificate and its key are replaced one after the other, so a set that does not load
    /// leaves the last good one in use.
    fn get(&self) -> Arc<T> {
        let texts = self.sources.iter().map(Authority::read).collect::<Result<Vec<_>, _>>();
        let mut current = self.current.lock();
        if let Some(texts) =
            texts.ok().filter(|texts| *texts != current.texts && *texts != current.refused)
        {
            match (self.build)(&texts) {
                Ok(built) => (current.texts, current.built) = (texts, Arc::new(built)),
                Err(cause) => {
                    tracing::warn!(cause, "keeping the previous TLS settings");
                    current.refused = texts;
                }
            }
        }
        current.built.clone()
    }
}

const ONLY_TLS_13: &[&SupportedProtocolVersion] = &[&rustls::version::TLS13];

pub(super) fn provider() -> Arc<CryptoProvider> {
    let mut cipher_suites = vec![
        aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256,
        aws_lc_rs::cipher_suite::TLS13_AES_256_GCM_SHA384,
        aws_lc_rs::cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
    ];
    // All of these have forward secrecy and authenticated encryption.
    let older = aws_lc_rs::DEFAULT_CIPHER_SUITES.iter().filter(|suite| suite.tls13().is_none());
    cipher_suites.extend(older);
    Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() })
}

pub(super) fn certificates(what: &str, pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(format!("{what} holds no PEM certificate in ASCII or UTF-8")),
        Err(error) => Err(format!("{what} is not valid PEM: {error}")),
    }
}

/// The certificates in `pem`, as the only ones to trust.
pub(super) fn roots(pem: &[u8]) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates("the CA", pem)? {
        let added = roots.add(certificate);
        added.map_err(|error| format!("the CA does not load: {}", trust::explain(&error)))?;
    }
    Ok(roots)
}

fn binding<D>(connection: &mut ConnectionCommon<D>) -> io::Result<Binding> {
    connection.set_buffer_limit(Some(RECORDS_BUFFER_BYTES));
    let label = b"EXPORTER-Channel-Binding";
    connection.export_keying_material(Binding::default(), label, None).map_err(io::Error::other)
}

/// A server's certificate and key.
#[derive(Clone)]
pub struct ServerTls(Arc<Reloading<ServerConfig>>);

impl ServerTls {
    /// Loads a certificate chain and its key from PEM files.
    pub fn new(certificate: PathBuf, key: PathBuf) -> Result<Self> {
        Self::load(certificate, key, |texts| Self::config(texts, ONLY_TLS_13))
    }

    /// As [`new`](Self::new), and with TLS 1.2 too, which many proxies and older systems end at.
    pub fn for_https(certificate: PathBuf, key: PathBuf) -> Result<Self> {
        Self::load(certificate, key, |texts| Self::config(texts, rustls::ALL_VERSIONS))
    }

    fn load(certificate: PathBuf, key: PathBuf, build: Build<ServerConfig>) -> Result<Self> {
        let sources = vec![Authority::File(certificate), Authority::File(key)];
        Reloading::new(sources, build).map(Self)
    }

    fn config(
        texts: &[Vec<u8>],
        versions: &[&'static SupportedProtocolVersion],
    ) -> Result<ServerConfig, String> {
        let chain = certificates("the TLS certificate", &texts[0])?;
        let key = PrivateKeyDer::from_pem_slice(&texts[1])
            .map_err(|error| format!("the TLS key is not a PEM private key: {error}"))?;
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(versions)
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| {
                format!("the TLS certificate and key do not load: {}", trust::explain(&error))
            })?;
        config.send_tls13_tickets = 0;
        Ok(config)
    }

    /// Fails with the reason if `caller` would now refuse this certificate.
    pub fn check_trusted_by(&self, caller: &ClientTls) -> Result<()> {
        trust::check_certificate(self.0.first_text(), caller.0.first_text())
    }

    /// The settings as the files now have them.
    pub fn acceptor(&self) -> TlsAcceptor {
        TlsAcceptor::from(self.0.get())
    }

    pub(super) async fn accept(&self, socket: Stream) -> io::Result<(Stream, Binding)> {
        let socket = Buffered::new(SOCKET_BUFFER_BYTES, socket);
        let mut stream = self.acceptor().accept(socket).await?;
        let binding = binding(stream.get_mut().1)?;
        Ok((Box::new(stream), binding))
    }
}

/// The certificate authorities that a caller trusts.
#[derive(Clone)]
pub struct ClientTls(Arc<Reloading<ClientConfig>>);

impl ClientTls {
    /// Trusts each certificate in `authority`, and no others.
    pub fn new(authority: Authority) -> Result<Self> {
        let config = Reloading::new(vec![authority], |texts| {
            let roots = roots(&texts[0])?;
            let builder = ClientConfig::builder_with_provider(provider())
                .with_protocol_versions(ONLY_TLS_13)
                .map_err(|error| error.to_string())?;
            Ok(builder.with_root_certificates(roots).with_no_client_auth())
        });
        config.map(Self)
    }

    pub(super) async fn connect(&self, socket: Stream) -> io::Result<(Stream, Binding)> {
        let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
        let socket = Buffered::new(SOCKET_BUFFER_BYTES, socket);
        let mut stream = TlsConnector::from(self.0.get()).connect(name, socket).await?;
        let binding = binding(stream.get_mut().1)?;
        Ok((Box::new(stream), binding))
    }
}
