//! What a member shows of itself and its cluster: the status, the metrics, and whether it is ready.

mod checkups;
mod margin;
mod metrics;
mod quorum;
pub mod readiness;
mod sampler;
mod shard_space;
mod space;
mod status;

pub use checkups::Checkups;
pub use metrics::Metrics;
pub use quorum::QuorumCheck;
pub use sampler::Sampler;
pub use status::Overview;
