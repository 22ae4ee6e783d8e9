//! Reads the history of the audit log.

use std::sync::Arc;

use berth_protocol::metadata::query;
use berth_types::Result;
use berth_types::audit::AuditEvent;

use crate::Client;
use crate::connection::Cluster;

/// Which events to read. By default, all that the key may see.
#[derive(Clone, Debug, Default)]
pub struct AuditFilter(query::Audit);

impl AuditFilter {
    /// A filter that lets all through.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only those in the locker with this name.
    pub fn locker(self, name: impl Into<String>) -> Self {
        Self(query::Audit { locker: Some(name.into()), ..self.0 })
    }

    /// Only those with this [`key`](AuditEvent::key).
    pub fn key(self, name: impl Into<String>) -> Self {
        Self(query::Audit { key: Some(name.into()), ..self.0 })
    }

    /// Only those from this time on, in milliseconds since 1970.
    pub fn since_unix_ms(self, since_unix_ms: u64) -> Self {
        Self(query::Audit { since_unix_ms, ..self.0 })
    }
}

/// Events of the audit log, from [`Client::audit`].
pub struct AuditEvents {
    cluster: Arc<Cluster>,
    /// The request for the next page, unless the last has come.
    request: Option<query::Audit>,
    page: std::vec::IntoIter<AuditEvent>,
}

impl AuditEvents {
    /// The next event, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<AuditEvent>> {
        loop {
            if let Some(event) = self.page.next() {
                return Ok(Some(event));
            }
            let Some(request) = self.request.clone() else { return Ok(None) };
            let page = self.cluster.query(request.clone()).await?;
            self.request = page.next.map(|next| query::Audit { cursor: Some(next), ..request });
            self.page = page.events.into_iter();
        }
    }
}

impl Client {
    /// The stored events of the audit log, oldest first to within a second or so.
    ///
    /// The admin sees all. Another key sees all of a locker in which it has every permission, and
    /// its own events in the others where it has a grant.
    pub fn audit(&self, filter: AuditFilter) -> AuditEvents {
        AuditEvents {
            cluster: self.0.clone(),
            request: Some(filter.0),
            page: Vec::new().into_iter(),
        }
    }
}
