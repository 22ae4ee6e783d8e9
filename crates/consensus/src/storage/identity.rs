//! Which member this directory is, and of which cluster.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use minicbor::{Decode, Encode};
use parking_lot::Mutex;

use crate::error::blocking;
use crate::storage::frames::{self, Format};

const FORMAT: Format = Format { name: "member file", magic: b"BERTHMEM" };

#[derive(Clone, Debug, Encode, Decode)]
pub(crate) struct Cluster {
    #[cbor(n(0), with = "minicbor::bytes")]
    pub id: [u8; 16],
    /// On the founder, the first members by id, so that it can finish founding after a crash.
    #[n(1)]
    pub founders: BTreeMap<u64, String>,
}

#[derive(Encode, Decode)]
struct Stored {
    #[n(0)]
    member_id: u64,
    #[n(1)]
    cluster: Option<Cluster>,
}

pub(crate) struct Identity {
    path: PathBuf,
    pub member_id: u64,
    cluster: OnceLock<Cluster>,
    saving: Mutex<()>,
}

impl Identity {
    pub fn load(path: &Path) -> io::Result<Option<Self>> {
        Ok(frames::load(path, FORMAT)?.map(|stored| Self::new(path, stored)))
    }

    pub fn create(path: &Path) -> io::Result<Self> {
        // 53 bits, so that the id survives tools that read JSON numbers as doubles.
        let stored = Stored { member_id: rand::random_range(1..1 << 53), cluster: None };
        frames::save(path, FORMAT, &stored)?;
        Ok(Self::new(path, stored))
    }

    fn new(path: &Path, stored: Stored) -> Self {
        let cluster = stored.cluster.map_or_else(OnceLock::new, OnceLock::from);
        Self { path: path.to_owned(), member_id: stored.member_id, cluster, saving: Mutex::new(()) }
    }

    pub fn cluster(&self) -> Option<&Cluster> {
        self.cluster.get()
    }

    pub fn cluster_id(&self) -> Option<[u8; 16]> {
        self.cluster().map(|cluster| cluster.id)
    }

    /// Durably binds the member to `cluster`, unless it is bound already.
    pub async fn bind(self: &Arc<Self>, cluster: Cluster) -> io::Result<()> {
        let this = self.clone();
        blocking(move || {
            let _saving = this.saving.lock();
            if this.cluster().is_none() {
                let stored = Stored { member_id: this.member_id, cluster: Some(cluster.clone()) };
                frames::save(&this.path, FORMAT, &stored)?;
                this.cluster.get_or_init(|| cluster);
            }
            Ok(())
        })
        .await
    }
}
