//! Seeded experiments on the real scheduler and placement rule, with modelled disks.

pub mod disk;
pub mod placement;
#[cfg(test)]
mod tests;
