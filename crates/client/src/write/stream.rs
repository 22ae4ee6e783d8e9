//! Writes bytes that come in turn, in bounded memory.

use std::sync::Arc;

use berth_buffer::AlignedBuf;
use berth_protocol::write::Subject;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::chain::{AskLeader, WriteChain};
use super::commit::{Committed, Goal};
use super::draft::Staging;
use super::in_memory::from_bytes;
use super::upload::Upload;
use crate::connection::Cluster;

/// Stores all that `reader` gives, and commits it as `goal`.
pub async fn from_reader(
    cluster: &Arc<Cluster>,
    subject: &Subject,
    goal: Goal,
    mut reader: impl AsyncRead + Unpin,
) -> Result<Committed> {
    let stripe_bytes = cluster.stripe_bytes(&subject.locker).await?;
    let first = read_up_to(&mut reader, stripe_bytes).await?;
    if first.len() < stripe_bytes {
        return from_bytes(cluster, subject, goal, first).await;
    }
    let mut writer = Writer::open(cluster, subject, goal.staging()).await?;
    writer.send(first).await?;
    let stripe_bytes = writer.stripe_bytes();
    loop {
        let stripe = read_up_to(&mut reader, stripe_bytes).await?;
        let is_last = stripe.len() < stripe_bytes;
        writer.send(stripe).await?;
        if is_last {
            return writer.finish(goal).await;
        }
    }
}

/// Reads `len` bytes, or fewer at the end.
async fn read_up_to(reader: &mut (impl AsyncRead + Unpin), len: usize) -> Result<Bytes> {
    let mut buffer = AlignedBuf::new(len);
    let mut filled = 0;
    while filled < len {
        match reader.read(&mut buffer[filled..]).await {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == std::io::ErrorKind::Interrupted => {}
            Err(error) => {
                return Err(ErrorKind::Io.because(format!("cannot read the input: {error}")));
            }
        }
    }
    Ok(buffer.freeze().slice(..filled))
}

/// A write under way. Dropping it leaves the object as it was.
pub struct Writer {
    upload: Upload,
    /// Bytes that wait for more, because a piece must end where a filter's record does.
    unsent: Bytes,
}

impl Writer {
    pub(crate) async fn open(
        cluster: &Arc<Cluster>,
        subject: &Subject,
        staging: Staging,
    ) -> Result<Self> {
        // A stream cannot be sent again, so its chain must be right the first time.
        let chain = WriteChain::resolve(cluster, subject, AskLeader::Always).await?;
        let upload = Upload::new(cluster.clone(), subject.clone(), chain, staging);
        Ok(Self { upload, unsent: Bytes::new() })
    }

    /// The longest piece of this write.
    pub fn stripe_bytes(&self) -> usize {
        self.upload.chain().stripe_bytes
    }

    /// The most that it holds beyond the bytes that it was last settled to and sent. With filters
    /// it keeps a stripe back, copies that to add to it, and sends whole stripes.
    pub fn extra_max_bytes(&self) -> usize {
        if self.upload.chain().cuts_anywhere() { 0 } else { 3 * self.stripe_bytes() }
    }

    /// Starts to store `bytes`. It waits only while the window of stripes is full.
    pub async fn send(&mut self, bytes: Bytes) -> Result<()> {
        if self.unsent.is_empty() {
            self.unsent = bytes;
        } else if !bytes.is_empty() {
            self.unsent = [&self.unsent[..], &bytes].concat().into();
        }
        let chain = self.upload.chain();
        let keep_bytes = if chain.cuts_anywhere() { 0 } else { chain.stripe_bytes };
        self.upload.send_stripes(&mut self.unsent, keep_bytes).await
    }

    /// Waits until at most `bytes` are on their way.
    pub async fn settle_to(&mut self, bytes: usize) -> Result<()> {
        self.upload.drain_to_bytes(bytes).await
    }

    /// Commits all that was sent as `goal`.
    pub async fn finish(mut self, goal: Goal) -> Result<Committed> {
        self.upload.send_stripes(&mut self.unsent, 0).await?;
        self.upload.commit(goal).await
    }
}
