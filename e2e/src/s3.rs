//! The least S3 client: plain HTTP on loopback, and SigV4 with an unsigned payload.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use aws_lc_rs::{digest, hmac};

use crate::PATIENCE;

/// What signs a request.
#[derive(Clone)]
pub struct Key {
    /// The access key's id.
    pub id: String,
    /// Its secret.
    pub secret: String,
    /// The region that the signature names.
    pub region: String,
}

/// A request, without its body.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    /// Such as `GET`.
    pub method: &'a str,
    /// Escaped as for a signature.
    pub path: &'a str,
    /// Escaped and sorted as for a signature.
    pub query: &'a str,
    /// Further headers, with names in lower case. All are signed.
    pub headers: &'a [(&'a str, &'a str)],
}

impl<'a> Head<'a> {
    /// With no query, and no further headers.
    pub fn new(method: &'a str, path: &'a str) -> Self {
        Self { method, path, query: "", headers: &[] }
    }
}

impl Key {
    /// A key that signs nothing, and sends no headers of the caller's.
    pub fn anonymous() -> Self {
        Self { id: String::new(), secret: String::new(), region: String::new() }
    }
    /// The text of a signed request to `host`, up to its body of `length` bytes.
    pub fn sign(&self, host: SocketAddr, head: Head<'_>, length: usize) -> String {
        let Head { method, path, query, .. } = head;
        let mark = if query.is_empty() { "" } else { "?" };
        if self.id.is_empty() {
            return format!(
                "{method} {path}{mark}{query} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {length}\r\n\r\n"
            );
        }
        let host = host.to_string();
        let now = chrono::Utc::now().format("%Y%m%dT%H%M%SZ").to_string();
        let mut headers = vec![
            ("host", host.as_str()),
            ("x-amz-content-sha256", "UNSIGNED-PAYLOAD"),
            ("x-amz-date", now.as_str()),
        ];
        headers.extend(head.headers);
        headers.sort();
        let signed = headers.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";");
        let headers: String =
            headers.into_iter().flat_map(|(name, value)| [name, ":", value, "\n"]).collect();
        let request = format!("{method}\n{path}\n{query}\n{headers}\n{signed}\nUNSIGNED-PAYLOAD");
        let scope = format!("{}/{}/s3/aws4_request", &now[..8], self.region);
        let request_hash =
            hex::encode(digest::digest(&digest::SHA256, request.as_bytes()).as_ref());
        let to_sign = format!("AWS4-HMAC-SHA256\n{now}\n{scope}\n{request_hash}");
        let mut key = format!("AWS4{}", self.secret).into_bytes();
        for part in scope.split('/').chain([to_sign.as_str()]) {
            key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes())
                .as_ref()
                .to_vec();
        }
        format!(
            "{method} {path}{mark}{query} HTTP/1.1\r\n{}content-length: {length}\r\n\
             authorization: AWS4-HMAC-SHA256 Credential={}/{scope}, SignedHeaders={signed}, \
             Signature={}\r\n\r\n",
            headers.replace('\n', "\r\n"),
            self.id,
            hex::encode(key)
        )
    }
}

/// One connection, which retries nothing.
pub struct Connection {
    address: SocketAddr,
    key: Key,
    stream: BufReader<TcpStream>,
    reply: Vec<u8>,
}

impl Connection {
    /// Connects.
    pub fn open(address: SocketAddr, key: Key) -> io::Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { address, key, stream: BufReader::new(stream), reply: Vec::new() })
    }

    /// Sends one request, and gives the reply's body. Any status but 200 is an error.
    pub fn call(&mut self, method: &str, path: &str, body: &[u8]) -> io::Result<&[u8]> {
        self.call_with(method, path, "", body)
    }

    /// As [`call`](Self::call), with a query. It must be escaped and sorted as for a signature.
    pub fn call_with(
        &mut self,
        method: &str,
        path: &str,
        query: &str,
        body: &[u8],
    ) -> io::Result<&[u8]> {
        self.send(Head { query, ..Head::new(method, path) }, body)
    }

    /// As [`call`](Self::call), with any query and headers.
    pub fn send(&mut self, head: Head<'_>, body: &[u8]) -> io::Result<&[u8]> {
        let head = self.key.sign(self.address, head, body.len());
        self.stream.get_mut().write_all(head.as_bytes())?;
        self.stream.get_mut().write_all(body)?;
        let mut status = String::new();
        let mut length = 0;
        self.stream.read_line(&mut status)?;
        loop {
            let mut line = String::new();
            if self.stream.read_line(&mut line)? <= 2 {
                break;
            }
            if let Some(value) = line.to_ascii_lowercase().strip_prefix("content-length:") {
                length = value.trim().parse().map_err(io::Error::other)?;
            }
        }
        self.reply.resize(length, 0);
        self.stream.read_exact(&mut self.reply)?;
        if status.split(' ').nth(1) == Some("200") {
            return Ok(&self.reply);
        }
        Err(io::Error::other(format!("{} {}", status.trim(), String::from_utf8_lossy(&self.reply))))
    }
}
