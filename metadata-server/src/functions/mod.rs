//! The leader's checks on functions: of code as it is put, of calls as they are attached or named
//! in a read, and of whether code is still trusted to run.

mod calls;
mod inspect;
mod trust;

pub use calls::{resolve_read_call, seal_call};
pub use inspect::Inspector;
pub use trust::Trust;
