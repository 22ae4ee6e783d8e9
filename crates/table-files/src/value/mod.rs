//! Single values as text, in both directions.

pub mod calendar;
pub mod moment;
pub mod number;
pub mod spelling;

pub use moment::DateOrder;
pub use spelling::cell_text;
