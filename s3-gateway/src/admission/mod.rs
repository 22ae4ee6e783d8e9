//! Shares the gateway among its tenants, so that none can use up what the others need.
//!
//! | module | job |
//! |---|---|
//! | `budget` | divides the gateway's memory among connections, keys and requests |
//! | `peer` | who pays for a connection's CPU time, and whether it is in use |
//! | `ledger` | decides which request gets memory, and which must give it up |
//! | `memory` | a request's hold on the ledger, and its waits |
//! | `window` | how many bytes a transfer has on their way |
//! | `blocking` | keeps long computations off the threads that serve requests |

pub mod blocking;
pub mod budget;
mod ledger;
pub mod memory;
pub mod peer;
pub mod window;
