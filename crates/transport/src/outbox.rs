//! Writes a connection's frames, as many as are waiting in each system call.

use std::future::poll_fn;
use std::io;
use std::task::Poll;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::frame::Frame;

/// Smaller payloads are copied next to their neighbours; larger ones are written where they lie.
const COPY_MAX_BYTES: usize = 32 << 10;
const BATCH_BYTES: usize = 128 << 10;
/// A peer that takes no byte for this long has stopped reading.
const STALL: Duration = Duration::from_secs(30);

/// Something that counts against a cap until it is dropped.
pub type MemoryGuard = Option<Box<dyn Send + Sync>>;

/// A frame, and what it holds until it is written. That is what bounds the channel.
pub type Outgoing = (Frame, MemoryGuard);

/// Runs until every sender is gone or the peer fails.
pub async fn drain(
    mut frames: mpsc::UnboundedReceiver<Outgoing>,
    mut socket: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    while let Some(first) = frames.recv().await {
        let_others_send().await;
        let mut batch = Vec::new();
        let mut next = Some(first);
        while let Some((frame, _memory)) = next {
            frame.put_head(&mut batch);
            if frame.body().len() <= COPY_MAX_BYTES {
                batch.extend_from_slice(frame.body());
            } else {
                write(&mut socket, &std::mem::take(&mut batch)).await?;
                write(&mut socket, frame.body()).await?;
            }
            next = if batch.len() < BATCH_BYTES { frames.try_recv().ok() } else { None };
        }
        write(&mut socket, &batch).await?;
        timeout(STALL, socket.flush()).await??;
    }
    Ok(())
}

/// tokio runs a woken task next, ahead of those that are about to send too, so each frame would get
/// a system call of its own. Unlike `yield_now`, this does not poll the sockets first.
async fn let_others_send() {
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

async fn write(socket: &mut (impl AsyncWrite + Unpin), mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match timeout(STALL, socket.write(bytes)).await?? {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            written => bytes = &bytes[written..],
        }
    }
    Ok(())
}
