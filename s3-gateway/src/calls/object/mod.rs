//! The calls on objects.

pub mod attributes;
pub mod copy;
pub mod copy_source;
pub mod delete;
pub mod get;
pub mod head;
pub mod lock;
pub mod post;
pub mod put;
pub mod rename;
pub mod tags;
