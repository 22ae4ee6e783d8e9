//! Shares the gateway among its tenants, so that none can use up what the others need.

pub mod key_limits;
pub mod memory;
