//! The fields that a session reads and updates.

use arrow_schema::Schema;
use berth_types::Result;
use berth_types::error::require;

use super::refusal;

/// Some fields of a table.
#[derive(Clone, Debug)]
pub struct Fields(Selection);

#[derive(Clone, Debug)]
enum Selection {
    All,
    Named(Vec<String>),
    Bitmap(Vec<u8>),
}

impl Fields {
    /// Every field.
    pub fn all() -> Self {
        Self(Selection::All)
    }

    /// These, in this order.
    pub fn named(names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self(Selection::Named(names.into_iter().map(Into::into).collect()))
    }

    /// Those whose bits are set. The first field has the lowest bit of the first byte.
    pub fn bitmap(bits: impl Into<Vec<u8>>) -> Self {
        Self(Selection::Bitmap(bits.into()))
    }

    pub(super) fn numbers(&self, schema: &Schema) -> Result<Vec<usize>> {
        let count = schema.fields().len();
        match &self.0 {
            Selection::All => Ok((0..count).collect()),
            Selection::Named(names) => numbers(schema, names),
            Selection::Bitmap(bits) => {
                let set = (0..bits.len() * 8).filter(|at| bits[at / 8] >> (at % 8) & 1 == 1);
                let known = |at: usize| {
                    let message =
                        || format!("the bitmap has bit {at}, and the table {count} fields");
                    require(at < count, message).map(|()| at)
                };
                set.map(known).collect()
            }
        }
    }
}

pub(super) fn numbers(schema: &Schema, names: &[String]) -> Result<Vec<usize>> {
    names.iter().map(|name| berth_table::field_number(schema, name).map_err(refusal)).collect()
}
