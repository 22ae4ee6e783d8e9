//! Runs functions: users' WASI commands in a sandbox, and the built-ins, under one set of limits.
//!
//! A run is a task on threads of its own ([`Runtime`]), between two pipes. [`split`] cuts an object
//! into inputs for runs in parallel, and a [`Chain`] joins functions end to end.
//! Tenants share the places to run ([`RunPermit`]), one budget of [`Memory`], the compiler and the
//! threads. Nothing here uses the network. This crate is internal to Berth.

mod admission;
pub mod built_in;
mod chain;
mod executor;
mod holders;
mod limits;
mod memory;
mod pipe;
mod run;
mod runtime;
mod sandbox;
pub mod split;
mod wall_clock;

pub use admission::{RunKind, RunPermit};
pub use chain::Chain;
pub use limits::Limits;
pub use memory::{Charge, Memory};
pub use pipe::{Reader, Writer, pipe};
pub use run::{Usage, end_turn};
pub use runtime::{Function, Load, Runtime};
pub use sandbox::{COMPILE_COMMAND, check_module, compile_stdin};
