//! The admin's jobs that last longer than one request: backups, and upgrades.

mod backup;
mod upgrade;

pub use backup::Backups;
pub use upgrade::Upgrade;
