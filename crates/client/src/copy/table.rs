//! Copies a table by its records, so that it gets row groups of the target's stripe size.

use berth_types::Result;
use berth_types::attribute::Attributes;
use berth_types::object::{Condition, ObjectInfo};
use berth_types::s3::Labels;

use crate::Object;
use crate::s3::Entry;
use crate::table::{Table, TableSession};

pub async fn copy(
    source: Box<TableSession>,
    attributes: Attributes,
    labels: Labels,
    target: &Object,
) -> Result<ObjectInfo> {
    let table = Table::new(target.cluster.clone(), target.to_change()?.clone());
    let mut writer = table.create_with(&source.table_schema(), source.layout(), attributes).await?;
    let mut batches = source.read(..)?;
    while let Some(records) = batches.next().await? {
        writer.write(&records).await?;
    }
    let info = writer.commit().await?;

    // A put takes labels only with a digest, and a table has none.
    let Some(Labels { headers, tags, .. }) = labels.if_any() else { return Ok(info) };
    let copy = target.clone().only_if(Condition::Version(info.version));
    let if_any = |pairs: Vec<_>| (!pairs.is_empty()).then_some(pairs);
    Entry(&copy).relabel(if_any(headers), if_any(tags)).await
}
