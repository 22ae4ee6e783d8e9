//! Lifecycle rules: keeping them, finding what is due under them, and acting on that.
//!
//! The leader makes a *pass* over each locker that has [`rules`]. It reads a page of [`items`], and
//! has [`judge`] say which are due, outside the log. Those go into the [`plan`] of a [`step`], which
//! reads and judges each again. So nothing is deleted on the strength of an old look.

pub mod items;
pub mod judge;
pub mod plan;
pub mod rules;
pub mod step;
mod transition;
