//! Writes records as row groups, and commits them as one change.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use berth_protocol::write::RowSplice;
use berth_table::{Layout, RowGroup, RowGroupCutter};
use berth_types::attribute::Attributes;
use berth_types::error::require;
use berth_types::id::{ChainId, PieceId};
use berth_types::object::ObjectInfo;
use berth_types::table::{
    Field, RowGroupSummary, SPLICE_MAX_DESCRIBED_BYTES, SPLICE_MAX_GROUPS, Schema, TableLayout,
    has_functions,
};
use berth_types::{ErrorKind, Result};

use super::view::TableView;
use super::{Table, refusal};
use crate::write::{AskLeader, Goal, Upload, WriteChain};

/// Where the records of a change to an existing table go.
pub(super) enum RowChange {
    /// They are new, and go at the end.
    Append,
    /// They repeat the table's last row groups as fewer and larger ones, and add new records.
    Gather(Replaced),
    /// They take the place of some row groups, with other values.
    Update(Replaced),
}

/// Consecutive row groups that a change rewrites.
pub(super) struct Replaced {
    pub first_record: u64,
    pub pieces: Vec<PieceId>,
}

/// Takes records in bounded memory. Nobody sees them before [`commit`](Self::commit), and dropping
/// it leaves nothing.
pub struct TableWriter {
    upload: Upload,
    goal: Goal,
    schema: SchemaRef,
    /// Gathers records into row groups. A call takes it out, and does not put it back if the call
    /// fails or is cancelled, so that the writer cannot commit after that.
    cutter: Option<RowGroupCutter>,
    /// The row groups of an append or update so far, and the bytes that describe them. One commit
    /// must have room for both.
    row_groups: usize,
    described_bytes: usize,
}

impl TableWriter {
    async fn new(
        table: &Table,
        schema: SchemaRef,
        layout: TableLayout,
        goal: Goal,
    ) -> Result<Self> {
        let chain = WriteChain::resolve(&table.cluster, &table.subject, AskLeader::Always).await?;
        if chain.id != ChainId::NONE {
            return Err(has_functions());
        }
        let layout = match layout {
            TableLayout::Nsm => Layout::Nsm,
            TableLayout::Dsm => Layout::Dsm,
            _ => Layout::Csm,
        };
        let cutter = Some(RowGroupCutter::new(schema.clone(), layout, chain.stripe_bytes as u32));
        let Table { cluster, subject } = table.clone();
        let upload = Upload::new(cluster, subject, chain, goal.staging());
        Ok(Self { upload, goal, schema, cutter, row_groups: 0, described_bytes: 0 })
    }

    pub(super) async fn create(
        table: &Table,
        schema: SchemaRef,
        layout: TableLayout,
        attributes: Attributes,
    ) -> Result<Self> {
        let fields = schema.fields().iter().map(|field| Field {
            name: field.name().clone(),
            type_name: berth_table::type_name(field.data_type()),
            len: berth_table::fixed_length(field.data_type()),
        });
        let described = Schema { layout, fields: fields.collect() };
        described.check()?;
        let mut head = berth_table::plain_head(&schema).map_err(refusal)?;
        let goal = Goal::Table(described.into(), attributes);
        let mut writer = Self::new(table, schema, layout, goal).await?;
        // A table starts with its Arrow stream's header, as row groups of no records.
        while !head.is_empty() {
            let piece = head.split_to(head.len().min(writer.upload.chain().stripe_bytes));
            writer.upload.send_stripe(piece, Some(Box::default())).await?;
        }
        Ok(writer)
    }

    pub(super) async fn splice(table: &Table, view: &TableView, change: RowChange) -> Result<Self> {
        let updates = matches!(change, RowChange::Update(_));
        let replaces = match change {
            RowChange::Append => None,
            RowChange::Gather(old) | RowChange::Update(old) => Some((old.first_record, old.pieces)),
        };
        let goal = Goal::Rows(RowSplice { table: view.point.extent_map, replaces, updates });
        Self::new(table, view.schema.clone(), view.layout, goal).await
    }

    /// The table's fields, with the types that it stores.
    pub fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    /// Adds records, whose fields are matched to the table's by name. After a failure the writer
    /// cannot commit.
    pub async fn write(&mut self, records: &RecordBatch) -> Result<()> {
        let mut cutter = self.take_cutter()?;
        cutter.push(records).map_err(refusal)?;
        while cutter.is_full() {
            cutter = self.send_row_group(cutter).await?;
        }
        self.cutter = Some(cutter);
        Ok(())
    }

    /// Makes all that was written durable and visible, in one step.
    pub async fn commit(mut self) -> Result<ObjectInfo> {
        let mut cutter = self.take_cutter()?;
        while !cutter.is_empty() {
            cutter = self.send_row_group(cutter).await?;
        }
        Ok(self.upload.commit(self.goal).await?.info)
    }

    fn take_cutter(&mut self) -> Result<RowGroupCutter> {
        let message = "an earlier write failed or was cancelled: start again";
        self.cutter.take().ok_or_else(|| ErrorKind::Invalid.because(message))
    }

    async fn send_row_group(&mut self, mut cutter: RowGroupCutter) -> Result<RowGroupCutter> {
        let cut = tokio::task::spawn_blocking(move || (cutter.cut(), cutter)).await;
        let (row_group, cutter) =
            cut.map_err(|error| ErrorKind::Other.because(error.to_string()))?;
        let Some(row_group) = row_group.map_err(refusal)? else { return Ok(cutter) };
        let RowGroup { stored, rows, shape, bounds, plain_len, plain_crc } = row_group;
        let plain = Some((plain_len, plain_crc));
        let row_group = RowGroupSummary { rows, shape, bounds, plain, updated: 0 };
        if let Goal::Rows(_) = self.goal {
            self.row_groups += 1;
            self.described_bytes += row_group.described_bytes();
            let fits = self.row_groups <= SPLICE_MAX_GROUPS
                && self.described_bytes <= SPLICE_MAX_DESCRIBED_BYTES;
            require(fits, || {
                let most = self.row_groups - 1;
                format!("an append or update of this table has at most {most} row groups: split it")
            })?;
        }
        self.upload.send_stripe(stored, Some(row_group.into())).await?;
        Ok(cutter)
    }
}
