//! Keys that are held to a prefix, expire, are changed or imported, or create their own lockers.

mod own_lockers;
mod principals;
mod settings;
