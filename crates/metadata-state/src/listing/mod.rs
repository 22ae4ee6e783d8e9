//! Pages of listings. A cursor is a key, so a page costs the same wherever it is.

pub mod by_prefix;
pub mod pages;
pub mod versions;
