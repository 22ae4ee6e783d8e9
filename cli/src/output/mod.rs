//! What a command prints: its report on stdout, as text or JSON, and its failure on stderr.
//!
//! [`Output`] prints every report, and escapes all of it. A [`Record`] gives one kind of thing its
//! columns and its JSON fields.

mod bursts;
pub mod escape;
pub mod failure;
mod functions;
mod grid;
mod history;
mod lifecycle;
mod records;
pub mod redundancy;
mod report;
pub mod slots;
mod stream;
mod waiting;

pub use grid::{Column, Grid, align};
pub use history::{describe_object, show_exact_time};
pub use lifecycle::show_rules;
pub use records::describe_locker;
pub use records::{LOCKER_SUMMARY, OBJECT_NAMES};
pub use report::{Output, Record};
pub use stream::Stream;
pub use waiting::Waiting;
