//! Keeps a member whose state cannot be trusted out of the cluster, across restarts.

use std::io;
use std::path::PathBuf;

use minicbor::{Decode, Encode};
use tokio::sync::watch;

use crate::error::blocking;
use crate::storage::frames::{self, Format};

const FORMAT: Format = Format { name: "fence file", magic: b"BERTHFNC" };

/// Why a member neither serves nor votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Encode, Decode, thiserror::Error)]
#[cbor(index_only)]
pub enum Fenced {
    /// The same log gave it another state than it gave a majority.
    #[error("its state differs from that of the other members")]
    #[n(0)]
    Diverged,
    /// It lacks log entries that it had made durable, so it may have forgotten votes as well.
    #[error("it was started from an old copy of its directory")]
    #[n(1)]
    OldCopy,
}

pub(crate) struct Fence {
    path: PathBuf,
    cause: watch::Sender<Option<Fenced>>,
}

impl Fence {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let cause = frames::load(&path, FORMAT)?;
        cause.inspect(announce);
        Ok(Self { path, cause: watch::Sender::new(cause) })
    }

    pub fn cause(&self) -> Option<Fenced> {
        *self.cause.borrow()
    }

    /// Resolves once the member is fenced.
    pub async fn raised(&self) {
        _ = self.cause.subscribe().wait_for(Option::is_some).await;
    }

    /// The file is written first, so that whoever sees the fence can count on it after a restart.
    pub async fn raise(&self, cause: Fenced) {
        announce(&cause);
        let path = self.path.clone();
        if let Err(error) = blocking(move || frames::save(&path, FORMAT, &cause)).await {
            tracing::error!(%error, "cannot record the fence, so a restart would lift it");
        }
        self.cause.send_replace(Some(cause));
    }
}

fn announce(cause: &Fenced) {
    tracing::error!(
        "this member has stopped serving, because {cause}; while the others have a majority, \
         empty its directory and restart it, and it will rejoin them"
    );
}
