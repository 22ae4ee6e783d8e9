//! What a request must pass before it may take anything of a disk. Both checks go by what the
//! leader said in its last response to a heartbeat.

mod gate;
mod rate_limit;

pub use gate::CapabilityGate;
pub use rate_limit::RateLimits;
