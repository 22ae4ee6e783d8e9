//! What a member shows of itself and its cluster: the status, the metrics, and whether it is ready.

mod metrics;
pub mod readiness;
mod sampler;
mod status;

pub use metrics::Metrics;
pub use sampler::Sampler;
pub use status::Overview;
