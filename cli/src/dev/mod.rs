//! The parts of `berth dev`, which runs each server of a small cluster as a child process.

mod children;
mod directory;
mod plan;
mod readiness;

pub use children::{Children, die_with_parent};
pub use directory::Directory;
pub use plan::Plan;
pub use readiness::{check_ports, until_writable};
