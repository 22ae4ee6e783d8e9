//! A stateless S3 front on the client library: a bucket is a locker, and an access key its S3 key.
//!
//! A request is parsed, has its signature checked, is routed to one call, and is made with its
//! own key's client. s3s checks signatures and gives the XML types and error codes. Routing and
//! bodies are done here, so that no unknown request is taken for another and no body is buffered.

mod answer;
mod body;
mod calls;
mod checksum;
mod chunks;
mod conditions;
mod cors;
mod dates;
mod error;
mod error_body;
mod gateway;
mod headers;
mod health;
mod labels;
mod memory;
mod request;
mod route;
mod server;
mod signature;
mod signature_refusal;
mod signed_text;
mod tenants;
mod transfer;
mod xml;

pub use server::{Config, run};
