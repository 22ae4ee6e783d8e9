//! Whether the cluster can serve this gateway's calls, and why not.

use berth_client::diagnosis::{Quorum, QuorumWatch};
use s3s::S3ErrorCode as Code;
use tokio::sync::watch;

use crate::error::{Overload, Refusal, because};

const NOT_CONNECTED: &str = "the cluster has not been reached yet";

/// Its reasons name no server, as anybody who reaches the S3 port can read them.
#[derive(Default)]
pub struct Readiness {
    /// Why no call can succeed just now.
    outage: watch::Sender<Option<&'static str>>,
}

impl Readiness {
    /// Why the gateway is not ready, if it is not.
    pub fn obstacle(&self, is_connected: bool) -> Option<&'static str> {
        self.outage.borrow().or((!is_connected).then_some(NOT_CONNECTED))
    }

    /// Ends once there is an outage, with the answer for a call that meets it.
    pub async fn refusal(&self) -> Refusal {
        let mut outages = self.outage.subscribe();
        let cause = outages.wait_for(Option::is_some).await.ok().and_then(|cause| *cause);
        let message = format!(
            "{}: try again later. A change that was under way is made whole or not at all",
            cause.unwrap_or_default()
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
