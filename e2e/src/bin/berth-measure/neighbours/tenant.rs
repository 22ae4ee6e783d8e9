//! A tenant, and its two ways in.

use std::net::SocketAddr;
use std::path::PathBuf;

use berth_client::{AccessKey, Bytes, Client, Config, Locker};
use berth_e2e::s3::{Head, Key};

use super::fault::{Fault, Result};
use super::http::S3;

/// A bucket, and a key that reaches it.
#[derive(Clone)]
pub struct Tenant {
    pub bucket: String,
    pub key: AccessKey,
    pub gateway: SocketAddr,
    /// A peer has none.
    pub native: Option<NativeAccess>,
}

/// The way to a Berth cluster's own servers.
#[derive(Clone)]
pub struct NativeAccess {
    pub admin: Config,
    pub ca_file: PathBuf,
}

#[derive(Clone, Copy)]
pub enum Way {
    Native,
    S3,
}

impl Tenant {
    pub fn is_of_berth(&self) -> bool {
        self.native.is_some()
    }

    pub fn s3(&self) -> S3 {
        S3::new(self.gateway, s3_key(&self.key))
    }

    /// The S3 path of an object.
    pub fn path(&self, name: &str) -> String {
        format!("/{}/{name}", self.bucket)
    }

    /// The S3 path of the bucket.
    pub fn bucket_path(&self) -> String {
        format!("/{}", self.bucket)
    }

    /// Its locker, through a new client with its own key.
    pub async fn locker(&self) -> Result<Locker> {
        let config = self.native().admin.clone().access_key(self.key.clone());
        Ok(Client::connect(config).await?.locker(&self.bucket))
    }

    /// A new client with the admin's key, for what only the admin can set up.
    pub async fn admin(&self) -> Result<Client> {
        Ok(Client::connect(self.native().admin.clone()).await?)
    }

    /// `count` callers. Native ones share a client, and each S3 one has a connection.
    pub async fn callers(&self, way: Way, count: usize) -> Result<Vec<Caller>> {
        Ok(match way {
            Way::Native => {
                let locker = self.locker().await?;
                (0..count).map(|_| Caller::Native(locker.clone())).collect()
            }
            Way::S3 => (0..count).map(|_| Caller::S3(self.s3().into(), self.path(""))).collect(),
        })
    }

    pub fn native(&self) -> &NativeAccess {
        self.native.as_ref().expect("only Berth is called natively")
    }
}

pub fn s3_key(key: &AccessKey) -> Key {
    Key { id: key.id().into(), secret: key.secret().into(), region: "us-east-1".into() }
}

/// Makes one request at a time.
pub enum Caller {
    Native(Locker),
    /// A connection, and what the paths of the objects start with.
    S3(Box<S3>, String),
}

impl Caller {
    pub async fn put(&mut self, name: &str, bytes: &Bytes) -> Result {
        match self {
            Self::Native(locker) => _ = locker.object(name).put(bytes.clone()).await?,
            Self::S3(s3, prefix) => {
                s3.call(Head::new("PUT", &format!("{prefix}{name}")), bytes).await?;
            }
        }
        Ok(())
    }

    /// Reads an object, which must have `length` bytes.
    pub async fn get(&mut self, name: &str, length: usize) -> Result {
        let found = match self {
            Self::Native(locker) => locker.object(name).get().await?.len(),
            Self::S3(s3, prefix) => {
                s3.call(Head::new("GET", &format!("{prefix}{name}")), &[]).await?
            }
        };
        if found != length {
            return Err(Fault::Failed(format!("{name} has {found} bytes, not {length}")));
        }
        Ok(())
    }
}

/// A name that no object has yet.
pub fn new_name() -> String {
    format!("{:016x}", rand::random::<u64>())
}

pub fn random_bytes(length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    rand::fill(&mut bytes[..]);
    bytes.into()
}
