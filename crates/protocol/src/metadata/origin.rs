//! Where a request comes from. Policies look at that, and the audit log records it.

use std::net::IpAddr;

use berth_policy::Action;
use minicbor::{Decode, Encode};

/// The leader finds this on a client's connection, or is told it by a gateway.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct Origin {
    /// The sender's address.
    #[n(0)] pub address: IpAddr,
    /// Whether it uses TLS.
    #[n(1)] pub is_secure: bool,
    /// Set if it speaks S3.
    #[n(2)] pub s3: Option<S3Request>,
}

/// The S3 request that a gateway is serving.
#[derive(Clone, Debug, Encode, Decode)]
#[rustfmt::skip]
pub struct S3Request {
    /// S3's name for the call.
    #[n(0)] pub call: String,
    /// Its `x-amz-request-id`.
    #[n(1)] pub id: u64,
    /// One query serves several of S3's calls, which each show a part of its response. This is the
    /// action of such a call.
    #[n(2)] pub shows: Option<Action>,
}
