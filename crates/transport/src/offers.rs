//! A connection's requests that wait to be admitted, and so can still be withdrawn.

use std::collections::HashMap;
use std::io;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::frame::malformed;

/// The waiting requests by their ids. It is `None` once the connection has ended.
pub struct Offers(Mutex<Option<HashMap<u64, Offer>>>);

struct Offer {
    payload: oneshot::Sender<Bytes>,
    /// The length of the payload that has been asked for.
    credit: Option<usize>,
}

impl Offers {
    pub fn new() -> Self {
        Self(Mutex::new(Some(HashMap::new())))
    }

    /// Gives the request's payload when it comes, or an error when the request is withdrawn.
    pub fn open(&self, id: u64) -> oneshot::Receiver<Bytes> {
        let (payload, arrival) = oneshot::channel();
        if let Some(offers) = &mut *self.0.lock() {
            offers.insert(id, Offer { payload, credit: None });
        }
        arrival
    }

    pub fn give_credit(&self, id: u64, len: usize) {
        if let Some(offer) = self.0.lock().as_mut().and_then(|offers| offers.get_mut(&id)) {
            offer.credit = Some(len);
        }
    }

    /// Finds where a payload goes. Gives `None` if its request has ended.
    pub fn redeem(&self, id: u64, len: usize) -> io::Result<Option<oneshot::Sender<Bytes>>> {
        match self.0.lock().as_mut().and_then(|offers| offers.remove(&id)) {
            Some(offer) if offer.credit != Some(len) => {
                Err(malformed("a payload came without credit"))
            }
            offer => Ok(offer.map(|offer| offer.payload)),
        }
    }

    /// Withdraws a request, and says whether it was still waiting.
    pub fn withdraw(&self, id: u64) -> bool {
        self.0.lock().as_mut().is_some_and(|offers| offers.remove(&id).is_some())
    }

    pub fn close(&self) {
        *self.0.lock() = None;
    }
}
