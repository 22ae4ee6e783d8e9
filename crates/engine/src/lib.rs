//! One disk.
