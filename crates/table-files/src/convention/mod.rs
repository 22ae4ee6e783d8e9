//! What an export does to values so that other programs read them rightly, and an import undoes.

pub mod formula_guard;
pub mod quoting;
pub mod seconds;
