//! The leader's dealings with the disks: which are up and which slow, where new pieces go, the
//! capabilities that the disks accept, and calls to their osd-nodes.

mod capabilities;
mod liveness;
mod osd_nodes;
mod placement;
mod shard_placement;
mod slowness;

pub use capabilities::{Capabilities, Reader, base_claims};
pub use liveness::Liveness;
pub use osd_nodes::OsdNodes;
pub use placement::Placer;
