//! Copies the metadata out of a cluster, and into a new one.

use berth_auth::secret::random;
use berth_protocol::backup::Frame;
use berth_protocol::metadata::admin;
use berth_types::version::{FormatVersion, UpgradeStatus};
use berth_types::{ErrorKind, Result};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};

use crate::connection::Cluster;
use crate::{Client, Config};

impl Client {
    /// Writes the metadata as of one moment, with every change that was answered before the call.
    /// It holds no object's bytes and no secret in the clear. Returns how many bytes it wrote.
    pub async fn backup(&self, writer: impl AsyncWrite + Unpin) -> Result<u64> {
        export(&self.0, false, writer).await
    }

    /// As [`backup`](Self::backup), from the member at the first endpoint, when the cluster has
    /// lost its majority for good. It has what that member had received.
    pub async fn salvage(config: Config, writer: impl AsyncWrite + Unpin) -> Result<u64> {
        export(&*Cluster::reach(config).await?, true, writer).await
    }

    /// Makes a new cluster, which no disk has joined, into the one that a backup is of. The servers
    /// need that one's cluster secret. If it fails midway, it can be run again.
    pub async fn restore(&self, mut reader: impl AsyncRead + Unpin) -> Result<()> {
        let id = u64::from_ne_bytes(random());
        let mut frame = Frame::read(&mut reader, 0).await?;
        if let Some(needed) = frame.version {
            // The servers would find out only at the last frame, with their own state cleared.
            let active = match self.0.administer(admin::UpgradeStatus).await {
                Ok(UpgradeStatus { active, .. }) => FormatVersion(active),
                Err(error) if error.kind() == ErrorKind::Unsupported => FormatVersion::FIRST,
                Err(error) => return Err(error),
            };
            active.require(needed, "the backup")?;
        }
        while !self.0.administer(admin::BeginRestore { id }).await? {}
        loop {
            let next = frame.number + 1;
            let last = frame.last_of.is_some();
            self.0.administer(admin::Restore { id, frame }).await?;
            if last {
                return Ok(());
            }
            frame = Frame::read(&mut reader, next).await?;
        }
    }
}

async fn export(
    cluster: &Cluster,
    salvage: bool,
    mut writer: impl AsyncWrite + Unpin,
) -> Result<u64> {
    let failed = |error| ErrorKind::Io.because(format!("cannot write the backup: {error}"));
    let id = u64::from_ne_bytes(random());
    let mut number = 0;
    let mut written = 0;
    loop {
        let request = admin::Backup { id, frame: number, salvage };
        let frame = if salvage {
            cluster.leader.call_first(request).await?
        } else {
            cluster.administer(request).await?
        };
        let Some(frame) = frame else { continue };
        let bytes = frame.to_bytes();
        writer.write_all(&bytes).await.map_err(failed)?;
        number += 1;
        written += bytes.len() as u64;
        if frame.last_of.is_some() {
            return writer.flush().await.map(|()| written).map_err(failed);
        }
    }
}
