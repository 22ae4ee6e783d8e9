//! Writes records as row groups, and commits them as one change.

use std::borrow::Cow;

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use berth_protocol::write::RowSplice;
use berth_table::{Grouper, Layout, RowGroup};
use berth_types::error::require;
use berth_types::id::{ChainId, PieceId};
use berth_types::object::ObjectInfo;
use berth_types::table::{
    Field, RowGroupSummary, SPLICE_MAX_DESCRIBED_BYTES, SPLICE_MAX_GROUPS, Schema, TableLayout,
    has_functions,
};
use berth_types::{ErrorKind, Result};

use super::snapshot::Snapshot;
use super::{Table, refusal};
use crate::route::Route;
use crate::upload::{Goal, Upload};

/// Takes records in bounded memory. Nobody sees them before [`commit`](Self::commit), and dropping
/// it leaves nothing.
pub struct TableWriter {
    upload: Upload<'static>,
    route: Route,
    schema: SchemaRef,
    /// Taken during a call, and not put back if that fails or is cancelled.
    grouper: Option<Grouper>,
    groups: usize,
    described_bytes: usize,
}

impl TableWriter {
    async fn new(
        table: &Table,
        schema: SchemaRef,
        layout: TableLayout,
        goal: Goal,
    ) -> Result<Self> {
        let route = Route::find(&table.cluster, &table.subject, true).await?;
        if route.chain != ChainId::NONE {
            return Err(has_functions());
        }
        let layout = match layout {
            TableLayout::Nsm => Layout::Nsm,
            TableLayout::Dsm => Layout::Dsm,
            _ => Layout::Csm,
        };
        let grouper = Some(Grouper::new(schema.clone(), layout, route.stripe_bytes as u32));
        let Table { cluster, subject } = table.clone();
        let upload = Upload::of(Cow::Owned(cluster), Cow::Owned(subject), goal);
        Ok(Self { upload, route, schema, grouper, groups: 0, described_bytes: 0 })
    }

    pub(super) async fn create(
        table: &Table,
        schema: SchemaRef,
        layout: TableLayout,
    ) -> Result<Self> {
        let fields = schema.fields().iter().map(|field| Field {
            name: field.name().clone(),
            type_name: berth_table::type_name(field.data_type()),
            len: berth_table::fixed_length(field.data_type()),
        });
        let described = Schema { layout, fields: fields.collect() };
        described.check()?;
        let mut head = berth_table::plain_head(&schema).map_err(refusal)?;
        let mut writer = Self::new(table, schema, layout, Goal::Table(described.into())).await?;
        while !head.is_empty() {
            let piece = head.split_to(head.len().min(writer.route.stripe_bytes));
            writer.upload.send(writer.route.clone(), piece, Some(Box::default())).await?;
        }
        Ok(writer)
    }

    pub(super) async fn splice(
        table: &Table,
        snapshot: &Snapshot,
        replaces: Option<(u64, Vec<PieceId>)>,
        updates: bool,
    ) -> Result<Self> {
        let goal = Goal::Rows(RowSplice { table: snapshot.point.extent_map, replaces, updates });
        Self::new(table, snapshot.schema.clone(), snapshot.layout, goal).await
    }

    /// The table's fields, with the types that it stores.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Adds records, whose fields are matched to the table's by name. After a failure the writer
    /// cannot commit.
    pub async fn write(&mut self, records: &RecordBatch) -> Result<()> {
        let mut grouper = self.take_grouper()?;
        grouper.push(records).map_err(refusal)?;
        while grouper.is_full() {
            grouper = self.send_one(grouper).await?;
        }
        self.grouper = Some(grouper);
        Ok(())
    }

    /// Makes all that was written durable and visible, in one step.
    pub async fn commit(mut self) -> Result<ObjectInfo> {
        let mut grouper = self.take_grouper()?;
        while !grouper.is_empty() {
            grouper = self.send_one(grouper).await?;
        }
        Ok(self.upload.commit().await?.1)
    }

    fn take_grouper(&mut self) -> Result<Grouper> {
        let message = "an earlier write failed or was cancelled: start again";
        self.grouper.take().ok_or_else(|| ErrorKind::Invalid.because(message))
    }

    async fn send_one(&mut self, mut grouper: Grouper) -> Result<Grouper> {
        let cut = tokio::task::spawn_blocking(move || (grouper.cut(), grouper)).await;
        let (group, grouper) = cut.map_err(|error| ErrorKind::Other.because(error.to_string()))?;
        let Some(group) = group.map_err(refusal)? else { return Ok(grouper) };
        let RowGroup { stored, rows, shape, bounds, plain_len, plain_crc } = group;
        let plain = Some((plain_len, plain_crc));
        let group = RowGroupSummary { rows, shape, bounds, plain, updated: 0 };
        if let Goal::Rows(_) = self.upload.goal {
            self.groups += 1;
            self.described_bytes += group.described_bytes();
            let fits = self.groups <= SPLICE_MAX_GROUPS
                && self.described_bytes <= SPLICE_MAX_DESCRIBED_BYTES;
            require(fits, || {
                let most = self.groups - 1;
                format!("an append or update of this table has at most {most} row groups: split it")
            })?;
        }
        self.upload.send(self.route.clone(), stored, Some(group.into())).await?;
        Ok(grouper)
    }
}
