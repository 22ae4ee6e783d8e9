//! Objects: writing them whole (`put`) or in part (`splice`), finding their bytes ([`read`]),
//! deleting them, and what they have beside their bytes.

pub mod attributes;
pub(crate) mod copy;
pub(crate) mod delete;
mod functions;
pub mod labels;
pub mod merge;
pub(crate) mod put;
pub mod read;
pub(crate) mod splice;
pub mod versions;
