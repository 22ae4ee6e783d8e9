//! The peer for erasure coding: MinIO, as one process on loopback with a folder for each drive.

use std::net::TcpListener;
use std::process::Command;

use berth_client::Erasure;
use tempfile::TempDir;

use crate::load::succeed;
use crate::s3::Endpoint;

const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/peers/minio");

pub struct Minio(TempDir);

impl Minio {
    pub fn start(scheme: Erasure) -> Self {
        // Whatever else listens there must not get the loads.
        let address = Endpoint::of_peer().address;
        if let Err(error) = TcpListener::bind(&address) {
            panic!("MinIO needs {address}: {error}");
        }
        let dir = TempDir::with_prefix("berth-minio-").expect("a temporary folder can be made");
        let minio = Self(dir);
        let counts = [scheme.shards(), scheme.parity()].map(|count| count.to_string());
        succeed(Command::new(SCRIPT).arg("up").arg(minio.0.path()).args(counts));
        minio
    }
}

impl Drop for Minio {
    fn drop(&mut self) {
        _ = Command::new(SCRIPT).arg("down").arg(self.0.path()).status();
    }
}
