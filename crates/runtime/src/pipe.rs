//! Carries bytes from one task to another. The end is a message of its own, so a writer that
//! vanishes is never taken for one that has finished.

use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::Memory;

type Message = Result<Option<Bytes>>;

/// The writing end of a pipe.
#[derive(Clone)]
pub struct Writer(mpsc::Sender<Message>);

/// The reading end of a pipe. Dropping it ends the run that feeds it.
pub struct Reader {
    /// The chunks to give before any message. The last one comes first.
    at_hand: Vec<Bytes>,
    /// `None` after the end.
    messages: Option<mpsc::Receiver<Message>>,
    _feeder: Option<Feeder>,
}

/// The task that writes to a pipe. Dropping this ends it.
struct Feeder(JoinHandle<()>);

impl Drop for Feeder {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// A pipe that holds one chunk.
pub fn pipe() -> (Writer, Reader) {
    let (sender, messages) = mpsc::channel(1);
    (Writer(sender), Reader { at_hand: Vec::new(), messages: Some(messages), _feeder: None })
}

impl Writer {
    /// Fails if the reader is gone.
    pub async fn write(&self, bytes: Bytes) -> Result<()> {
        if bytes.is_empty() {
            return Ok(());
        }
        let sent = self.0.send(Ok(Some(bytes))).await;
        sent.map_err(|_| ErrorKind::Cancelled.because("nobody reads the output"))
    }

    /// Ends the stream. If `outcome` is an error, the reader gets it.
    pub async fn end(self, outcome: Result<()>) {
        _ = self.0.send(outcome.map(|()| None)).await;
    }
}

impl Reader {
    /// A stream of these chunks.
    pub fn of(chunks: impl IntoIterator<Item = Bytes>) -> Self {
        let mut at_hand: Vec<_> = chunks.into_iter().filter(|chunk| !chunk.is_empty()).collect();
        at_hand.reverse();
        Self { at_hand, messages: None, _feeder: None }
    }

    pub(crate) fn fed_by(self, feeder: JoinHandle<()>) -> Self {
        Self { _feeder: Some(Feeder(feeder)), ..self }
    }

    /// Some bytes, or `None` at the end. Dropping the future loses none.
    pub async fn next(&mut self) -> Message {
        if let Some(bytes) = self.at_hand.pop() {
            return Ok(Some(bytes));
        }
        let Some(messages) = &mut self.messages else { return Ok(None) };
        let cut = || Err(ErrorKind::FunctionFailed.because("a function's stream was cut short"));
        let bytes = messages.recv().await.unwrap_or_else(cut)?;
        if bytes.is_none() {
            self.messages = None;
        }
        Ok(bytes)
    }

    /// Puts `bytes` back, to come next.
    pub fn unread(&mut self, bytes: Bytes) {
        self.at_hand.extend((!bytes.is_empty()).then_some(bytes));
    }

    /// The next `len` bytes, or fewer at the end. If they have to be copied, that counts against
    /// `memory`.
    pub async fn take(&mut self, len: usize, memory: &Memory) -> Result<Bytes> {
        let mut chunks = Vec::new();
        let mut left = len;
        while left > 0
            && let Some(mut chunk) = self.next().await?
        {
            self.unread(chunk.split_off(left.min(chunk.len())));
            left -= chunk.len();
            chunks.push(chunk);
        }
        memory.join(chunks).await
    }

    /// All the rest, or `None` if that is more than `most` bytes.
    pub async fn all(mut self, most: usize, memory: &Memory) -> Result<Option<Bytes>> {
        Ok(Some(self.take(most + 1, memory).await?).filter(|bytes| bytes.len() <= most))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_writer_that_vanishes_is_an_error_every_time() {
        let (writer, mut reader) = pipe();
        writer.write("some".into()).await.unwrap();
        drop(writer);
        assert_eq!(reader.next().await, Ok(Some("some".into())));
        assert!(reader.next().await.is_err() && reader.next().await.is_err());
    }
}
