//! Gets a small JSON document from an issuer. It follows no redirection.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use berth_client::{ErrorKind, Result};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::header::{AUTHORIZATION, HOST};
use hyper::{StatusCode, Uri};
use hyper_util::rt::TokioIo;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

const PATIENCE: Duration = Duration::from_secs(5);
const DOCUMENT_MAX_BYTES: usize = 256 << 10;

type Failure = Box<dyn Error + Send + Sync>;

pub struct Fetcher {
    tls: TlsConnector,
    /// A token that proves who asks. It is read for each request, as it is replaced now and then.
    bearer_file: Option<PathBuf>,
}

impl Fetcher {
    /// With no `ca_file`, it trusts the system's authorities.
    pub fn new(
        needs_tls: bool,
        ca_file: Option<&Path>,
        bearer_file: Option<PathBuf>,
    ) -> Result<Self, String> {
        let certificates = match ca_file {
            Some(path) => CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|error| format!("{} cannot be read: {error}", path.display()))?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        if needs_tls && roots.is_empty() {
            return Err("no certificate authority is known: name one with ca=FILE".into());
        }
        let provider = rustls::crypto::aws_lc_rs::default_provider().into();
        let builder =
            ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let config = builder
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { tls: Arc::new(config).into(), bearer_file })
    }

    pub async fn json<T: DeserializeOwned>(&self, uri: &Uri) -> Result<T> {
        let fetch = async {
            let body = tokio::time::timeout(PATIENCE, self.get(uri)).await??;
            Ok::<_, Failure>(serde_json::from_slice(&body)?)
        };
        fetch.await.map_err(|error| ErrorKind::Unavailable.because(format!("{uri}: {error}")))
    }

    async fn get(&self, uri: &Uri) -> Result<Bytes, Failure> {
        let is_https = uri.scheme_str() == Some("https");
        let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
        let mut request =
            hyper::Request::get(uri.path_and_query().map_or("/", |path| path.as_str()))
                .header(HOST, uri.authority().map_or(host, |authority| authority.as_str()));
        if let Some(path) = &self.bearer_file {
            let token = tokio::fs::read_to_string(path).await?;
            request = request.header(AUTHORIZATION, format!("Bearer {}", token.trim()));
        }
        let request = request.body(Empty::new())?;
        let socket =
            TcpStream::connect((host, uri.port_u16().unwrap_or(if is_https { 443 } else { 80 })))
                .await?;
        if !is_https {
            return exchange(socket, request).await;
        }
        exchange(self.tls.connect(ServerName::try_from(host.to_owned())?, socket).await?, request)
            .await
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: hyper::Request<Empty<Bytes>>,
) -> Result<Bytes, Failure> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    let receive = async move {
        let response = sender.send_request(request).await?;
        if response.status() != StatusCode::OK {
            return Err(format!("it answered {}", response.status()).into());
        }
        Ok(Limited::new(response.into_body(), DOCUMENT_MAX_BYTES).collect().await?.to_bytes())
    };
    // The connection ends once the sender has been dropped.
    tokio::join!(receive, connection).0
}
