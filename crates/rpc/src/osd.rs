//! Sends one request to one osd-node.

use berth_protocol::Request;
use berth_protocol::osd::Message;
use berth_transport::{Connection, Pool};
use berth_types::Result;
use berth_types::codec::{decode, encode};
use berth_types::tenant::Lane;
use bytes::Bytes;

/// Sends `request` and `payload` on one lane of `pool`. Gives the response and its payload.
pub fn call<'a, R: Request + Into<Message>>(
    pool: &'a Pool,
    address: &'a str,
    lane: Lane,
    request: R,
    payload: Bytes,
) -> impl Future<Output = Result<(R::Response, Bytes)>> + use<'a, R> {
    // It is encoded at once, so that the future does not hold the request too.
    let header = header(request);
    async move {
        let (response, payload) = pool.call(address, lane, header, payload).await?;
        Ok((decode(&response)?, payload))
    }
}

/// Sends `request`, which has no payload, on a connection of the caller's own.
pub async fn call_on<R: Request + Into<Message>>(
    connection: &Connection,
    request: R,
) -> Result<(R::Response, Bytes)> {
    let (response, payload) = connection.call(header(request), Bytes::new()).await?;
    Ok((decode(&response)?, payload))
}

/// Encodes `request` as the header of a frame.
fn header(request: impl Into<Message>) -> Bytes {
    encode(&request.into()).into()
}
