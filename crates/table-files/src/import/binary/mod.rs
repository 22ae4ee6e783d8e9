//! Reads `parquet` and `arrow`, the formats that carry their own types. Their `schema` and their
//! `batches` are brought to the types that tables store.

pub mod arrow;
mod batches;
pub mod parquet;
mod schema;
