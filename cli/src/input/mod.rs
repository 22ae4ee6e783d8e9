//! Parses what a user gives a command: locations, attributes, times, and files of text or of
//! variables.

pub mod attribute_text;
pub mod env_file;
pub mod grant;
pub mod lifecycle_file;
pub mod location;
pub mod moment;
pub mod or_none;
pub mod text_file;
