//! The request metrics that every server keeps, and short ways to register others.
//!
//! This crate is internal to Berth.

use std::time::Duration;

use berth_types::Error;
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    Result, exponential_buckets,
};

/// A server's request times and errors, by operation.
pub struct Meters {
    seconds: HistogramVec,
    errors: IntCounterVec,
}

/// The times and errors of one operation.
pub struct Meter {
    operation: &'static str,
    seconds: Histogram,
    errors: IntCounterVec,
}

impl Meters {
    /// Registers `PREFIX_request_seconds` and `PREFIX_request_errors_total`.
    pub fn new(registry: &Registry, prefix: &str) -> Result<Self> {
        let seconds = HistogramOpts::new(format!("{prefix}_request_seconds"), "Time to answer")
            .buckets(exponential_buckets(0.000_125, 2.0, 17)?);
        let errors = format!("{prefix}_request_errors_total");
        Ok(Self {
            seconds: register(registry, HistogramVec::new(seconds, &["operation"])?)?,
            errors: counters(registry, &errors, "Requests that failed", &["operation", "kind"])?,
        })
    }

    /// The meter of one operation.
    pub fn meter(&self, operation: &'static str) -> Meter {
        let seconds = self.seconds.with_label_values(&[operation]);
        Meter { operation, seconds, errors: self.errors.clone() }
    }
}

impl Meter {
    /// Counts one request.
    pub fn record(&self, took: Duration, error: Option<&Error>) {
        self.seconds.observe(took.as_secs_f64());
        if let Some(error) = error {
            self.errors.with_label_values(&[self.operation, error.kind().as_str()]).inc();
        }
    }
}

/// Registers any metric.
pub fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: M) -> Result<M> {
    registry.register(Box::new(metric.clone())).map(|()| metric)
}

/// Registers a gauge.
pub fn gauge(registry: &Registry, name: &str, help: &str) -> Result<IntGauge> {
    register(registry, IntGauge::new(name, help)?)
}

/// Registers gauges with labels.
pub fn gauges(registry: &Registry, name: &str, help: &str, labels: &[&str]) -> Result<IntGaugeVec> {
    register(registry, IntGaugeVec::new(Opts::new(name, help), labels)?)
}

/// Registers counters with labels.
pub fn counters(
    registry: &Registry,
    name: &str,
    help: &str,
    labels: &[&str],
) -> Result<IntCounterVec> {
    register(registry, IntCounterVec::new(Opts::new(name, help), labels)?)
}
