//! An S3 client with which one thread can keep thousands of connections.

use std::io;
use std::net::SocketAddr;

use berth_e2e::s3::{Head, Key};
use bytes::Buf;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use super::fault::{Fault, Result};

/// The receive buffer of a client that will not read, so that the kernel does not read for it.
const DEAF_BUFFER_BYTES: u32 = 4096;

/// One connection, which is opened when it is needed.
pub struct S3 {
    address: SocketAddr,
    key: Key,
    idle: Option<Exchange>,
    reply: Vec<u8>,
}

impl S3 {
    pub fn new(address: SocketAddr, key: Key) -> Self {
        Self { address, key, idle: None, reply: Vec::new() }
    }

    /// Signs with another key from now on.
    pub fn set_key(&mut self, key: Key) {
        self.key = key;
    }

    /// Sends a request, and gives the length of the reply's body. As SDKs do, it tries once more on
    /// a new connection if the server has closed the idle one.
    pub async fn call(&mut self, head: Head<'_>, body: &[u8]) -> Result<usize> {
        let text = self.key.sign(self.address, head, body.len());
        let mut idle = self.idle.take();
        let (mut exchange, status) = loop {
            let is_reused = idle.is_some();
            let mut exchange = match idle.take() {
                Some(exchange) => exchange,
                None => Exchange::new(TcpStream::connect(self.address).await?)?,
            };
            // A server may answer, and close, before it has taken the whole body.
            _ = exchange.send(&text, body).await;
            match exchange.status().await {
                Ok(status) => break (exchange, status),
                Err(_) if is_reused => {}
                Err(error) => return Err(error.into()),
            }
        };
        exchange.read_reply(head.method != "HEAD", &mut self.reply).await?;
        self.idle = Some(exchange);
        Fault::check_status(status, &self.reply)?;
        Ok(self.reply.len())
    }

    /// Starts a request whose body has `length` bytes, on a connection of its own.
    pub async fn begin(&self, head: Head<'_>, length: usize, body: &[u8]) -> Result<Exchange> {
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(DEAF_BUFFER_BYTES)?;
        // Otherwise the kernel would take gigabytes, and go on sending them when the load has
        // ended.
        socket.set_send_buffer_size(64 << 10)?;
        let mut exchange = Exchange::new(socket.connect(self.address).await?)?;
        exchange.send(&self.key.sign(self.address, head, length), body).await?;
        Ok(exchange)
    }
}

/// A request for the first page of a bucket's objects.
pub fn listing(bucket_path: &str) -> Head<'_> {
    Head { query: "list-type=2", ..Head::new("GET", bucket_path) }
}

/// A connection with a request on it.
pub struct Exchange(BufReader<TcpStream>);

impl Exchange {
    fn new(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Waits for the answer to start. The body of a success stays unread.
    pub async fn answer(&mut self) -> Result {
        let status = self.status().await?;
        let mut reply = Vec::new();
        if status != 200 {
            self.read_reply(true, &mut reply).await?;
        }
        Fault::check_status(status, &reply)
    }

    async fn send(&mut self, head: &str, body: &[u8]) -> io::Result<()> {
        let mut both = Buf::chain(head.as_bytes(), body);
        self.0.get_mut().write_all_buf(&mut both).await
    }

    async fn status(&mut self) -> io::Result<u16> {
        let line = self.line().await?;
        let status = line.split(' ').nth(1).and_then(|word| word.parse().ok());
        status.ok_or_else(|| io::Error::other(format!("{line:?} is no status line")))
    }

    /// Reads the headers, and then the body into `reply`.
    async fn read_reply(&mut self, has_body: bool, reply: &mut Vec<u8>) -> io::Result<()> {
        let mut length = 0;
        let mut is_chunked = false;
        loop {
            match self.line().await?.to_ascii_lowercase().split_once(':') {
                Some(("content-length", value)) => {
                    length = value.trim().parse().map_err(io::Error::other)?;
                }
                Some(("transfer-encoding", _)) => is_chunked = true,
                Some(_) => {}
                None => break,
            }
        }
        reply.clear();
        match (has_body, is_chunked) {
            (false, _) => Ok(()),
            (true, false) => self.read_more(length, reply).await,
            (true, true) => self.read_chunks(reply).await,
        }
    }

    async fn read_chunks(&mut self, reply: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let line = self.line().await?;
            let length = usize::from_str_radix(line.trim(), 16).map_err(io::Error::other)?;
            self.read_more(length, reply).await?;
            self.line().await?;
            if length == 0 {
                return Ok(());
            }
        }
    }

    async fn read_more(&mut self, length: usize, reply: &mut Vec<u8>) -> io::Result<()> {
        let start = reply.len();
        reply.resize(start + length, 0);
        self.0.read_exact(&mut reply[start..]).await.map(drop)
    }

    async fn line(&mut self) -> io::Result<String> {
        let mut line = String::new();
        match self.0.read_line(&mut line).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            _ => Ok(line),
        }
    }
}
