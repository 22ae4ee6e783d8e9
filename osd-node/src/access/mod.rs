//! What a request must pass before it may take anything of a disk. All its checks go by what
//! the leader said in its last response to a heartbeat.

mod gate;
mod rate_limit;
mod write_room;

pub use gate::CapabilityGate;
pub use rate_limit::RateLimits;
pub use write_room::WriteRooms;
