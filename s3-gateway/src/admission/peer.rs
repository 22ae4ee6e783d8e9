//! What the gateway knows of the client at the other end of one connection.

use std::any::Any;
use std::net::IpAddr;
use std::sync::OnceLock;

use berth_fair::{Cpu, Meter};
use berth_types::tenant::{Payer, TenantId};
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::Instant;

/// The connection's task owns this, so it is dropped when the connection closes.
pub struct Peer {
    pub address: IpAddr,
    /// Charges the connection's task, and all that its requests spawn.
    pub meter: Meter,
    /// Wakes the connection's request when an outage begins.
    pub on_outage: AtomicWaker,
    activity: Mutex<Activity>,
    task: OnceLock<AbortHandle>,
    kept: OnceLock<Box<dyn Any + Send + Sync>>,
}

#[derive(Clone, Copy)]
pub struct Activity {
    /// The requests that wait for memory or hold some. Each does until its last byte is written.
    pub requests: usize,
    /// When a tenant last used the connection, or else when it was opened.
    pub since: Instant,
}

impl Peer {
    /// A connection is a stranger's until a request on it has a good signature.
    pub fn new(cpu: &Cpu, address: IpAddr) -> Self {
        Self {
            address: address.to_canonical(),
            meter: cpu.meter(Payer::STRANGERS),
            on_outage: AtomicWaker::new(),
            activity: Mutex::new(Activity { requests: 0, since: Instant::now() }),
            task: OnceLock::new(),
            kept: OnceLock::new(),
        }
    }

    pub fn activity(&self) -> Activity {
        *self.activity.lock()
    }

    pub fn begin_request(&self) {
        self.activity.lock().requests += 1;
    }

    pub fn end_request(&self, payer: Payer) {
        let mut activity = self.activity.lock();
        activity.requests -= 1;
        if payer.tenant != TenantId::STRANGERS {
            activity.since = Instant::now();
        }
    }

    /// Keeps `value` until the connection closes. Only its last request may do so.
    pub fn keep(&self, value: impl Any + Send + Sync) {
        _ = self.kept.set(Box::new(value));
    }

    pub fn set_task(&self, task: AbortHandle) {
        _ = self.task.set(task);
    }

    /// Closes the connection at once, with any request on it.
    pub fn close(&self) {
        if let Some(task) = self.task.get() {
            task.abort();
        }
    }
}
