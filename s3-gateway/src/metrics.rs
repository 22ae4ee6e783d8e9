//! The gateway's metrics. No label has values that a client can choose.

use std::time::Duration;

use berth_metrics::{counters, gauge, gauges, register};
use hyper::StatusCode;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Registry, Result,
    exponential_buckets,
};

use crate::admission::budget::Budget;
use crate::error::Overload;

pub struct Metrics {
    requests: IntCounterVec,
    seconds: HistogramVec,
    shed: IntCounterVec,
    waiting: IntGauge,
    memory: IntGaugeVec,
    connections: IntGaugeVec,
    closed: IntCounterVec,
    keys: IntGauge,
    ready: IntGauge,
}

impl Metrics {
    pub fn new(registry: &Registry, budget: Budget) -> Result<Self> {
        let seconds =
            HistogramOpts::new("berth_s3_request_seconds", "Time until the answer starts")
                .buckets(exponential_buckets(0.000_25, 2.0, 18)?);
        let counters = |name, help, labels: &[&str]| counters(registry, name, help, labels);
        let gauges = |name, help| gauges(registry, name, help, &["state"]);
        let metrics = Self {
            requests: counters("berth_s3_requests_total", "S3 requests", &["call", "status"])?,
            seconds: register(registry, HistogramVec::new(seconds, &["call"])?)?,
            shed: counters("berth_s3_shed_total", "Requests that were shed", &["cause"])?,
            waiting: gauge(registry, "berth_s3_requests_waiting", "Requests that wait for memory")?,
            memory: gauges("berth_s3_request_memory_bytes", "The memory that requests share")?,
            connections: gauges("berth_s3_connections", "Open connections, and their limit")?,
            closed: counters(
                "berth_s3_connections_closed_total",
                "Connections that were closed to make room",
                &["cause"],
            )?,
            keys: gauge(registry, "berth_s3_keys", "Access keys that are cached")?,
            ready: gauge(registry, "berth_s3_ready", "1 if the cluster can serve this gateway")?,
        };
        metrics.memory.with_label_values(&["limit"]).set(budget.request_bytes as i64);
        metrics.set_connections("limit", budget.connections_max);
        Ok(metrics)
    }

    pub fn count_request(&self, call: &str, status: StatusCode, took: Duration) {
        self.requests.with_label_values(&[call, status.as_str()]).inc();
        self.seconds.with_label_values(&[call]).observe(took.as_secs_f64());
    }

    pub fn count_shed(&self, cause: Overload) {
        self.shed.with_label_values(&[<&str>::from(cause)]).inc();
    }

    pub fn count_closed(&self, cause: &'static str, connections: usize) {
        self.closed.with_label_values(&[cause]).inc_by(connections as u64);
    }

    pub fn set_connections(&self, state: &'static str, count: usize) {
        self.connections.with_label_values(&[state]).set(count as i64);
    }

    pub fn set_memory(&self, used_bytes: usize, waiting: usize) {
        self.memory.with_label_values(&["used"]).set(used_bytes as i64);
        self.waiting.set(waiting as i64);
    }

    pub fn set_ready(&self, is_ready: bool) {
        self.ready.set(is_ready.into());
    }

    pub fn set_keys(&self, count: usize) {
        self.keys.set(count as i64);
    }
}
