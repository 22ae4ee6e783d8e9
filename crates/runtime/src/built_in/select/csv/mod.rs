//! CSV as `select` reads it: the `header`, perhaps under a `title`, and then the `rows`.

pub mod header;
mod row;
pub mod rows;
pub mod title;
