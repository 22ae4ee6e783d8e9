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
        let head = self.signed_head(method, path, query, body.len());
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

    fn signed_head(&self, method: &str, path: &str, query: &str, length: usize) -> String {
        const SIGNED: &str = "host;x-amz-content-sha256;x-amz-date";
        let host = self.address;
        let now = chrono::Utc::now().format("%Y%m%dT%H%M%SZ").to_string();
        let headers =
            format!("host:{host}\nx-amz-content-sha256:UNSIGNED-PAYLOAD\nx-amz-date:{now}\n");
        let request = format!("{method}\n{path}\n{query}\n{headers}\n{SIGNED}\nUNSIGNED-PAYLOAD");
        let scope = format!("{}/{}/s3/aws4_request", &now[..8], self.key.region);
        let request_hash =
            hex::encode(digest::digest(&digest::SHA256, request.as_bytes()).as_ref());
        let to_sign = format!("AWS4-HMAC-SHA256\n{now}\n{scope}\n{request_hash}");
        let mut key = format!("AWS4{}", self.key.secret).into_bytes();
        for part in scope.split('/').chain([to_sign.as_str()]) {
            key = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes())
                .as_ref()
                .to_vec();
        }
        let mark = if query.is_empty() { "" } else { "?" };
        format!(
            "{method} {path}{mark}{query} HTTP/1.1\r\n{}content-length: {length}\r\nauthorization: AWS4-HMAC-SHA256 \
             Credential={}/{scope}, SignedHeaders={SIGNED}, Signature={}\r\n\r\n",
            headers.replace('\n', "\r\n"),
            self.key.id,
            hex::encode(key)
        )
    }
}
