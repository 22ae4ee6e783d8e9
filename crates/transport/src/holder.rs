//! Whose an accepted connection is, and so who pays for its tasks.

use std::sync::Arc;

use berth_fair::{Cpu, Meter};
use berth_types::id::LockerId;
use berth_types::tenant::{Payer, TenantId};
use futures_util::future::Either;

use super::accepted::Activity;

/// Handshakes have a part of the strangers' share to themselves, so that no server's or tenant's
/// new connection waits behind the strangers' requests.
const HANDSHAKES: Payer = Payer { locker: Some(LockerId::BACKGROUND), ..Payer::STRANGERS };

/// A connection is the strangers' until its handshake or a request on it shows whose it is.
#[derive(Clone)]
pub struct Holder {
    pub activity: Arc<Activity>,
    /// There is none if the service does not share its threads.
    meter: Option<(Cpu, Meter)>,
}

/// Says who pays for one request's task.
#[derive(Clone)]
pub struct RequestMeter(Option<Meter>);

impl Holder {
    pub fn new(activity: Arc<Activity>, cpu: Option<Cpu>) -> Self {
        Self { activity, meter: cpu.map(|cpu| (cpu.clone(), cpu.meter(HANDSHAKES))) }
    }

    pub fn end_handshake(&self, tenant: TenantId) {
        if let Some((_, meter)) = &self.meter {
            meter.charge_to(Payer::STRANGERS);
        }
        self.pass_to(tenant);
    }

    pub fn payer(&self) -> Payer {
        Payer::tenant(self.activity.tenant())
    }

    /// Makes the connection `tenant`'s. One that has been proved never becomes a stranger's again.
    pub fn pass_to(&self, tenant: TenantId) {
        if tenant == TenantId::STRANGERS {
            return;
        }
        self.activity.note(tenant);
        if let Some((_, meter)) = &self.meter {
            meter.charge_to(Payer::tenant(tenant));
        }
    }

    /// Has the holder pay for the connection's own task.
    pub fn metered<F: Future>(&self, task: F) -> impl Future<Output = F::Output> + use<F> {
        metered(self.meter.as_ref().map(|(_, meter)| meter), task)
    }

    /// The holder pays for a new request until that is admitted.
    pub fn request_meter(&self) -> RequestMeter {
        RequestMeter(self.meter.as_ref().map(|(cpu, meter)| cpu.meter(meter.payer())))
    }
}

impl RequestMeter {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(metered(self.0.as_ref(), task));
    }

    pub fn charge_to(&self, payer: Payer) {
        if let Some(meter) = &self.0 {
            meter.charge_to(payer);
        }
    }
}

fn metered<F: Future>(meter: Option<&Meter>, task: F) -> impl Future<Output = F::Output> + use<F> {
    match meter {
        Some(meter) => Either::Left(meter.run(task)),
        None => Either::Right(task),
    }
}
