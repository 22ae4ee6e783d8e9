//! The calls on objects.

pub mod attributes;
pub mod copy;
pub mod delete;
pub mod get;
pub mod put;
