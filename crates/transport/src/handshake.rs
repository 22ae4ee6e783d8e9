//! How a connection starts: versions are compared, and the caller proves who it is.
//!
//! A proof is an HMAC of both ends' nonces and the TLS binding, so no secret crosses the wire, and
//! a proof is worthless on any other connection.

use std::io;

use berth_auth::secret::{Mac, Secret, random};
use berth_types::codec::{Decodable, Encodable, decode, encode};
use berth_types::{ErrorKind, Result};
use minicbor::{Decode, Encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Stream;
use super::frame::{Frame, Kind, Prefix, malformed};
use super::tls::Binding;

const MAGIC: &[u8; 7] = b"BERTH\r\n";
/// Raised only for a change that numbered fields cannot absorb.
const VERSION: u8 = 1;
const HEADER_MAX_BYTES: usize = 1024;

type Nonce = [u8; 16];

/// Who a caller claims to be.
#[derive(Clone, Debug)]
pub enum Credentials {
    /// Nobody: an osd-node goes by capabilities alone.
    Anonymous,
    /// The holder of the access key with this id and secret.
    Key(String, Secret),
    /// A server, which holds the cluster's secret, and demands the same of the other end.
    Server(Secret),
}

/// Who a caller is.
#[derive(Debug)]
pub enum Peer {
    /// Nobody.
    Anonymous,
    /// Perhaps a key's holder. Only the leader can tell, so the service checks the proof.
    Key(KeyProof),
    /// A server of this cluster.
    Server,
}

/// An unchecked claim to hold an access key.
#[derive(Debug)]
pub struct KeyProof {
    /// The key's id.
    pub id: String,
    transcript: Vec<u8>,
    mac: Mac,
}

impl KeyProof {
    /// Whether the caller holds `secret`.
    pub fn proves(&self, secret: &Secret) -> bool {
        secret.verify("key holder", &self.transcript, &self.mac)
    }
}

#[derive(Encode, Decode)]
struct Introduction {
    #[n(0)]
    key_id: Option<String>,
    /// Without a key's id, this claims to be a server.
    #[cbor(n(1), with = "minicbor::bytes")]
    proof: Option<Mac>,
}

#[derive(Encode, Decode)]
struct Welcome {
    /// Given only to a caller that proved itself a server first.
    #[cbor(n(0), with = "minicbor::bytes")]
    proof: Option<Mac>,
}

/// Sends this end's greeting, and returns its nonce and the other end's version and nonce.
async fn greet(stream: &mut Stream) -> io::Result<(Nonce, u8, Nonce)> {
    let ours = random();
    let mut theirs = Nonce::default();
    stream.write_all(&[&MAGIC[..], &[VERSION], &ours].concat()).await?;
    stream.flush().await?;
    let mut magic = [0; MAGIC.len()];
    stream.read_exact(&mut magic).await?;
    if magic != *MAGIC {
        return Err(malformed(
            "the other end does not speak Berth's protocol, or only one end uses TLS",
        ));
    }
    let version = stream.read_u8().await?;
    stream.read_exact(&mut theirs).await?;
    Ok((ours, version, theirs))
}

async fn send(stream: &mut Stream, message: &(impl Encodable + Sync)) -> io::Result<()> {
    let mut bytes = Vec::new();
    Frame::new(Kind::Request, 0, encode(message)).put_head(&mut bytes);
    stream.write_all(&bytes).await?;
    stream.flush().await
}

async fn receive<T: Decodable>(stream: &mut Stream) -> io::Result<T> {
    let header = Prefix::read(stream, HEADER_MAX_BYTES).await?.header(stream).await?;
    decode(&header).map_err(|error| malformed(error.to_string()))
}

/// The caller's side. The inner error is a refusal, which a retry would only repeat.
pub async fn introduce(
    stream: &mut Stream,
    binding: Binding,
    credentials: &Credentials,
) -> io::Result<Result<()>> {
    let (ours, version, theirs) = greet(stream).await?;
    if version != VERSION {
        let message = format!("it speaks protocol version {version}, and this program {VERSION}");
        return Ok(Err(ErrorKind::Unsupported.because(message)));
    }
    let transcript = [&ours[..], &theirs, &binding].concat();
    let (key_id, proof) = match credentials {
        Credentials::Anonymous => (None, None),
        Credentials::Key(id, key) => (Some(id.clone()), Some(key.sign("key holder", &transcript))),
        Credentials::Server(secret) => (None, Some(secret.sign("calling server", &transcript))),
    };
    send(stream, &Introduction { key_id, proof }).await?;
    let Welcome { proof } = receive(stream).await?;
    if let Credentials::Server(secret) = credentials
        && !proof.is_some_and(|proof| secret.verify("called server", &transcript, &proof))
    {
        return Ok(Err(ErrorKind::Unauthenticated.because("it holds another cluster secret")));
    }
    Ok(Ok(()))
}

/// The server's side.
pub async fn welcome(stream: &mut Stream, binding: Binding, secret: &Secret) -> io::Result<Peer> {
    let (ours, version, theirs) = greet(stream).await?;
    if version != VERSION {
        return Err(malformed(format!(
            "the caller speaks protocol version {version}, not {VERSION}"
        )));
    }
    let transcript = [&theirs[..], &ours, &binding].concat();
    let mut proof = None;
    let peer = match receive(stream).await? {
        Introduction { key_id: Some(id), proof: Some(mac) } => {
            Peer::Key(KeyProof { id, transcript, mac })
        }
        Introduction { proof: Some(mac), .. }
            if secret.verify("calling server", &transcript, &mac) =>
        {
            proof = Some(secret.sign("called server", &transcript));
            Peer::Server
        }
        Introduction { .. } => Peer::Anonymous,
    };
    send(stream, &Welcome { proof }).await?;
    Ok(peer)
}
