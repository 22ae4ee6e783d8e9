//! Functions: finding an added one's code, attaching calls, and the chain of a write.
//!
//! A function is put and deleted as an object is, so those changes are in `object::functions`.

pub mod attachments;
pub mod catalog;
pub mod chains;
