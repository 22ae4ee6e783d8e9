//! A stateless S3 front on the client library: a bucket is a locker, and an access key its S3 key.
//!
//! A request is parsed, has its signature checked, is routed to one call, and is made with its
//! own key's client. s3s checks signatures and gives the XML types and error codes. Routing and
//! bodies are done here, so that no unknown request is taken for another and no body is buffered.

mod admission;
mod auth;
mod body;
mod calls;
mod cors;
mod error;
mod gateway;
mod headers;
mod http;
mod routing;
mod server;
mod transfer;

pub use server::{Config, run};
