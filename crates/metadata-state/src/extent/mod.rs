//! Extent maps, which say what pieces make up an object, and the freeing of pieces that leave them.

pub mod extents;
pub mod overwritten;
pub mod release;
pub mod retired;
pub mod row_index;
pub mod shared;
pub mod totals;
pub mod unreference;
