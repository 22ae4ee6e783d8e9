//! The local side of functions: their files, their signatures, and running them in this process.

mod files;
mod limits;
mod local;
mod signing;

pub use files::{Arguments, read_module};
pub use limits::LimitFlags;
pub use local::{Place, filter_at};
pub use signing::{generate, read_public_key, read_signature, sign};
