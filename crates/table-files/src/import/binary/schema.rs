//! Checks the schema that a Parquet or Arrow file carries.

use std::sync::Arc;

use arrow_schema::{Field, Schema, SchemaRef};
use berth_table::type_name;

use crate::error::excerpt;
use crate::import::options::column_type;
use crate::import::{ImportOptions, names};
use crate::limits::FIELDS_MAX;
use crate::{Error, Result};

/// The same columns with the types that tables store and no metadata, and notes on any new names.
pub fn stored_schema(schema: &Schema, options: &ImportOptions) -> Result<(SchemaRef, Vec<String>)> {
    match schema.fields().len() {
        0 => return Err(Error::Invalid("the file has no columns".into())),
        1..=FIELDS_MAX => {}
        _ => return Err(Error::Limit(format!("a table has at most {FIELDS_MAX} fields"))),
    }
    let names: Vec<_> = schema.fields().iter().map(|field| field.name().clone()).collect();
    let mut notes = Vec::new();
    let names = names::distinct(names, &mut notes).map_err(Error::Invalid)?;
    options.check_typed_columns(&names)?;
    let mut fields = Vec::new();
    for (name, field) in names.iter().zip(schema.fields()) {
        let stored = column_type(name, field.data_type())?;
        if let Some((_, given)) = options.types.iter().find(|(own, _)| own == name)
            && column_type(name, given)? != stored
        {
            return Err(Error::Invalid(format!(
                "column {} is {} in the file, and --type converts only text files",
                excerpt(name),
                type_name(&stored)
            )));
        }
        fields.push(Field::new(name, stored, field.is_nullable()));
    }
    Ok((Arc::new(Schema::new(fields)), notes))
}
