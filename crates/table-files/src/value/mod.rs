//! Single values as text, in both directions.

pub mod calendar;
pub mod moment;
pub mod number;
mod resemblance;
pub mod spelling;

pub use moment::DateOrder;
pub use resemblance::{is_iso_8601, is_number_or_time, is_true_or_false, resembles_a_value};
pub use spelling::cell_text;
