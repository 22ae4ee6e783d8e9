//! Shares a server among tenants: by tenant first, and then by locker. A locker that has a
//! reservation goes first, up to its floor.
//!
//! | module | job |
//! |---|---|
//! | `cpu` | [`Cpu`] shares the time of a runtime's threads |
//! | `queue` | [`Queue`] shares anything that requests hold for a while, such as memory |
//! | `order` | whose work is next, by tenant, locker and floor |
//! | `presence` | whether more than one tenant uses the server |
//! | `ranking` | start-time fair queueing, on one level |
//!
//! A tenant that has the server to itself is held back by nothing but the totals. This crate is
//! internal to Berth.

mod cpu;
mod order;
mod presence;
mod queue;
mod ranking;

pub use cpu::{Cpu, Meter, Metered};
pub use order::FloorPrice;
pub use queue::{Limits, Overloaded, Queue, Turn};
