//! The tasks that a member runs by the clock: the audit's rounds, and the care of its log and map.

pub(crate) mod audit;
pub(crate) mod maintenance;
