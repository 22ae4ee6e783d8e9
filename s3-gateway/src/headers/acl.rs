//! The canned ACL in a request's headers.

use berth_client::s3::Acl;

use crate::error::{Result, bad_argument, refuse};
use crate::http::request::Request;

pub const HEADER: &str = "x-amz-acl";

/// Gives `None` for any that is private. A bucket and its objects have one owner.
pub fn asked_for(request: &Request) -> Result<Option<Acl>> {
    match request.filled_header(HEADER).map(str::to_ascii_lowercase).as_deref() {
        None | Some("private" | "bucket-owner-full-control" | "bucket-owner-read") => Ok(None),
        Some("public-read") => Ok(Some(Acl::PublicRead)),
        Some("authenticated-read") => Ok(Some(Acl::AuthenticatedRead)),
        Some(other @ ("public-read-write" | "aws-exec-read" | "log-delivery-write")) => {
            refuse!(NotImplemented { Header: HEADER }, "the ACL {other} is not implemented")
        }
        Some(other) => Err(bad_argument(HEADER, other, "is no canned ACL")),
    }
}
