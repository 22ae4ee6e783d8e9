//! Imports and exports whole files through the public interface.

// Clippy allows it only inside the functions that are tests.
#![allow(clippy::unwrap_used)]

mod binary;
mod compressed;
mod damage;
mod dialects;
mod fixture;
mod inference;
mod json_lines;
mod limits;
mod nulls;
mod round_trip;
