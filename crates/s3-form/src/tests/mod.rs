//! Forms as clients send them, and policies as people write them.

mod decoder;
mod policy;
