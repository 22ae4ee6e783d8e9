//! Encodes a handler's result as its request's response, so that a mismatch does not compile.

use berth_metadata_state::record::Answer;
use berth_protocol::Request;
use berth_types::Result;

/// Does what [`Request::respond`] does, for a handler that waits.
pub async fn respond<R, F>(request: R, handle: impl FnOnce(R) -> F) -> Answer
where
    R: Request,
    F: Future<Output = Result<R::Response>>,
{
    handle(request).await.map(|response| R::encode_response(&response))
}
