//! What the admin does and checks before the faults, after them, and around a restore.

mod coding;
mod healing;
mod lifecycle;
mod restore;
mod setup;
mod sharing;
mod wait;
mod zones;

pub use coding::{
    check_pieces_follow_locker, check_replicas_become_shards, check_write_survives_node,
};
pub use healing::{check_healed, check_nothing_leaks};
pub use lifecycle::{
    check_cold_pieces_are_coded, check_due_objects_expire, check_transitions_end_on_hdd,
};
pub use restore::Backup;
pub use setup::{check_repair_adds_copies, create_locker, write_split_objects};
pub use sharing::{check_archive, check_clones_outlive_source};
pub use zones::{check_zones_share_copies, write_without_zone};
