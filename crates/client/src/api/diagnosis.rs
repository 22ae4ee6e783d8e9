//! What the `berth` command and the gateway ask about a cluster's own state, beyond the API. It may
//! change in any release.

use berth_protocol::metadata::admin;
pub use berth_rpc::quorum::{Quorum, QuorumWatch};
use berth_transport::ClientTls;
use berth_types::checkup::Checkup;

use crate::{Client, Config, Result};

/// Watches the quorum, on connections of its own. It needs no leader, and any key will do.
pub fn watch_quorum(config: &Config) -> Result<QuorumWatch> {
    Ok(QuorumWatch::new(config.leader(config.tls()?, config.secret()?)?))
}

/// The servers' clocks and certificates. A leader of format version 1 lacks this request.
pub async fn checkup(client: &Client) -> Result<Checkup> {
    client.0.administer(admin::Checkup).await
}

/// The CAs that `config` trusts, unless it uses plain TCP.
pub fn authority(config: &Config) -> Result<Option<ClientTls>> {
    config.tls()
}
