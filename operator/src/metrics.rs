//! What Prometheus sees of the operator.

use berth_metrics::{counters, gauge, gauges, register};
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Registry};

#[derive(Clone)]
pub struct Metrics {
    pub leader: IntGauge,
    pub reconciles: IntCounterVec,
    pub seconds: HistogramVec,
    pub ready: IntGaugeVec,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let seconds = HistogramOpts::new("berth_operator_reconcile_seconds", "Time to reconcile");
        let resource = &["kind", "resource_namespace", "name"];
        Ok(Self {
            leader: gauge(registry, "berth_operator_leader", "1 if this operator holds the Lease")?,
            reconciles: counters(
                registry,
                "berth_operator_reconciles_total",
                "Reconciles, by outcome",
                &["kind", "reason"],
            )?,
            seconds: register(registry, HistogramVec::new(seconds, &["kind"])?)?,
            ready: gauges(
                registry,
                "berth_operator_resource_ready",
                "1 if a resource is Ready",
                resource,
            )?,
        })
    }
}
