//! Whether the cluster can serve this gateway's calls, and why not.

use std::future::poll_fn;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Poll;

use berth_client::diagnosis::{Quorum, QuorumWatch};
use futures_util::task::AtomicWaker;
use s3s::S3ErrorCode as Code;
use tokio::sync::watch;

use crate::error::{Overload, Refusal, because};

const NOT_CONNECTED: &str = "the cluster has not been reached yet";

/// Its reasons name no server, as anybody who reaches the S3 port can read them.
#[derive(Default)]
pub struct Readiness {
    /// Why no call can succeed just now.
    outage: watch::Sender<Option<&'static str>>,
    /// Whether there is an outage. Each call reads this whenever it wakes, and takes no lock for it.
    is_out: AtomicBool,
}

impl Readiness {
    /// Why the gateway is not ready, if it is not.
    pub fn obstacle(&self, is_connected: bool) -> Option<&'static str> {
        self.outage.borrow().or((!is_connected).then_some(NOT_CONNECTED))
    }

    /// Changes when an outage begins or ends. Its one holder then wakes every connection.
    pub fn subscribe(&self) -> watch::Receiver<Option<&'static str>> {
        self.outage.subscribe()
    }

    /// Ends once there is an outage, with the answer for a call that meets it. `on_outage` belongs
    /// to the call's connection, so that calls write to nothing that they share.
    pub async fn refusal(&self, on_outage: &AtomicWaker) -> Refusal {
        let cause = poll_fn(|context| {
            on_outage.register(context.waker());
            let cause = self.is_out.load(SeqCst).then(|| *self.outage.borrow()).flatten();
            cause.map_or(Poll::Pending, Poll::Ready)
        });
        let message = format!(
            "{}: try again later. A change that was under way is made whole or not at all",
            cause.await
        );
        Refusal { overload: Some(Overload::Outage), ..because(Code::ServiceUnavailable, message) }
    }

    /// Takes one look at the members. During an election, things stay as they were.
    pub async fn look(&self, members: &mut QuorumWatch) {
        let quorum = members.look().await;
        let outage = match quorum {
            Quorum::Undecided => return,
            Quorum::Present => None,
            Quorum::Lost(_) => Some("the metadata servers have no quorum"),
            Quorum::Silent => Some("no metadata server answers"),
            Quorum::Leaderless => Some("the metadata servers have no leader"),
        };
        self.is_out.store(outage.is_some(), SeqCst);
        if !self.outage.send_if_modified(|known| std::mem::replace(known, outage) != outage) {
            return;
        }
        match (quorum, outage) {
            (Quorum::Lost(loss), _) => tracing::warn!(cause = %loss, "not ready"),
            (_, Some(cause)) => tracing::warn!(cause, "not ready"),
            (_, None) => tracing::info!("the metadata servers serve again"),
        }
    }
}
