//! A stateless S3 front on the client library: a bucket is a locker, and an access key its S3 key.
//!
//! `server` accepts connections, and `gateway` takes each request through these steps:
//!
//! 1. `http` parses its head.
//! 2. `auth` checks its signature, and finds the key's client and the tenant that pays. A
//!    browser's `form` has its signature in its body.
//! 3. `routing` decides which call it is.
//! 4. `admission` holds that tenant to its share of the gateway's memory and time.
//! 5. `calls` makes the call, with `headers`, `body` and `transfer` for an object and its bytes.
//!
//! `sts` serves the calls for temporary keys on the same port. `audit` reports each refusal to the
//! leader, which records all else by itself.
//!
//! The crate s3s has the XML types and the error codes. Routing and bodies are done here, so that no
//! unknown request is taken for another and no body is buffered. So are signatures, as s3s compares
//! SigV2's in variable time, and derives SigV4's key anew for each request.

mod admission;
mod audit;
mod auth;
mod body;
mod calls;
mod context;
mod cors;
mod error;
mod form;
mod gateway;
mod headers;
mod health;
mod http;
mod metrics;
mod readiness;
mod routing;
mod server;
mod sts;
mod transfer;

pub use admission::budget::MEMORY_MIN_BYTES;
pub use server::{Config, run};
pub use sts::issuer::IssuerConfig;
