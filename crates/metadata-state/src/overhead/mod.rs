//! Keeps count of each locker's overhead, and holds it to its allowance.
//!
//! No handler does either. Once one has run, [`ledger`] compares the charges of the records that it
//! wrote with those of the records that they replace. [`recount`] counts the records that were
//! there before counting began.

pub mod ledger;
pub mod recount;
