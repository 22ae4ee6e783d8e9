//! A read buffer that takes memory only while it holds bytes, so that an idle connection has none.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

pub struct Buffered<S> {
    inner: S,
    capacity: usize,
    buffer: Vec<u8>,
    taken: usize,
}

impl<S: AsyncRead + Unpin> Buffered<S> {
    pub fn new(capacity: usize, inner: S) -> Self {
        Self { inner, capacity, buffer: Vec::new(), taken: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.taken == self.buffer.len()
    }

    /// Waits until it holds bytes, or the stream has ended.
    pub async fn fill(&mut self) -> io::Result<()> {
        std::future::poll_fn(|context| self.poll_fill(context)).await
    }

    fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_empty() {
            return Poll::Ready(Ok(()));
        }
        self.taken = 0;
        self.buffer.clear();
        self.buffer.reserve_exact(self.capacity);
        let read = pin!(self.inner.read_buf(&mut self.buffer)).poll(context);
        if read.is_pending() {
            self.buffer = Vec::new();
        }
        read.map_ok(drop)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Buffered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_empty() && out.remaining() >= self.capacity {
            return Pin::new(&mut self.inner).poll_read(context, out);
        }
        ready!(self.poll_fill(context))?;
        let end = self.buffer.len().min(self.taken + out.remaining());
        out.put_slice(&self.buffer[self.taken..end]);
        self.taken = end;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Buffered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
