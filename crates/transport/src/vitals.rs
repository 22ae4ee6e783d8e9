//! Reads a server's own clock and certificates, for it to report.

use std::time::Duration;

use berth_types::checkup::Vitals;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{ClientTls, Security, ServerTls};

/// The certificates' files are read no more often than this, however many ask.
const READ_INTERVAL: Duration = Duration::from_secs(5);

/// The source of one server's [`Vitals`].
pub struct OwnVitals {
    certificate: Option<ServerTls>,
    authority: Option<ClientTls>,
    last_read: Mutex<Option<(Instant, Vitals)>>,
}

impl OwnVitals {
    /// For a server that shows `certificate`, and trusts `authority`.
    pub fn new(certificate: Option<ServerTls>, authority: Option<ClientTls>) -> Self {
        Self { certificate, authority, last_read: Mutex::default() }
    }

    /// For a member or an osd-node.
    pub fn of(security: &Security) -> Self {
        let (certificate, authority) = security.tls.clone().unzip();
        Self::new(certificate, authority)
    }

    /// The clock as it is now, and the certificates as they were at most a few seconds ago.
    pub fn now(&self) -> Vitals {
        let mut last_read = self.last_read.lock();
        last_read.take_if(|(at, _)| at.elapsed() >= READ_INTERVAL);
        let (_, vitals) = last_read.get_or_insert_with(|| (Instant::now(), self.read()));
        Vitals { unix_ms: berth_world::unix_ms(), ..*vitals }
    }

    fn read(&self) -> Vitals {
        Vitals {
            certificate_ends_unix_s: self.certificate.as_ref().and_then(ServerTls::expiry),
            ca_ends_unix_s: self.authority.as_ref().and_then(ClientTls::expiry),
            ..Vitals::default()
        }
    }
}
