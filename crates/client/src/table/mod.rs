//! Tables: objects with a schema, of which the disks read and send only the fields asked for.
//!
//! ```no_run
//! use berth_client::table::{Fields, Scan};
//!
//! # async fn run(client: berth_client::Client) -> berth_client::Result<()> {
//! let table = client.locker("tpch").table("lineitem");
//! let session = table.open(Fields::named(["l_extendedprice", "l_discount"])).await?;
//! let mut batches = session.scan(Scan::new().filter("l_quantity < 24"))?;
//! while let Some(batch) = batches.next().await? {
//!     println!("{} records", batch.num_rows());
//! }
//! session.close();
//! # Ok(())
//! # }
//! ```
//!
//! Records are the batches of Arrow 60, whose crates are re-exported here.

mod batches;
mod change;
mod fields;
mod session;
mod view;
mod writer;

use std::sync::Arc;

pub use arrow_array;
pub use arrow_schema;
use berth_protocol::write::Subject;
use berth_types::attribute::Attributes;
use berth_types::limits::check_name;
use berth_types::object::Condition;
pub use berth_types::table::TableLayout;
use berth_types::{Error, ErrorKind, Result};

pub use self::batches::{Batches, Scan, ScanStats};
pub use self::fields::Fields;
pub use self::session::TableSession;
use self::view::TableView;
use self::writer::RowChange;
pub use self::writer::TableWriter;
use crate::connection::Cluster;
use crate::{Locker, Object};

/// A table's name in a locker, from [`Locker::table`]. The table need not exist. It is also an
/// [`Object`], which deletes it, and reads it as an Arrow IPC stream.
#[derive(Clone)]
pub struct Table {
    cluster: Arc<Cluster>,
    subject: Subject,
}

impl Locker {
    /// A handle on the table with this name.
    pub fn table(&self, name: impl Into<String>) -> Table {
        let Object { cluster, subject, .. } = self.object(name);
        Table { cluster, subject }
    }
}

impl Table {
    pub(crate) fn new(cluster: Arc<Cluster>, subject: Subject) -> Self {
        Self { cluster, subject }
    }

    /// Makes each create, append and update through this handle, and through its sessions, depend
    /// on `condition`. A session's [`Condition::Version`] follows the session's own changes.
    pub fn only_if(mut self, condition: Condition) -> Self {
        self.subject.condition = condition;
        self
    }

    /// Starts a table that replaces any object of this name when it is committed.
    pub async fn create(
        &self,
        schema: &arrow_schema::Schema,
        layout: TableLayout,
    ) -> Result<TableWriter> {
        self.create_with(schema, layout, Attributes::new()).await
    }

    /// As [`create`](Self::create), and the commit sets `attributes` too.
    pub(crate) async fn create_with(
        &self,
        schema: &arrow_schema::Schema,
        layout: TableLayout,
        attributes: Attributes,
    ) -> Result<TableWriter> {
        check_name(&self.subject.name)?;
        let schema = berth_table::stored_schema(schema).map_err(refusal)?;
        TableWriter::create(self, schema, layout, attributes).await
    }

    /// Starts to add records, which all land at the end when they are committed. One append
    /// writes at most 1,024 row groups.
    pub async fn append(&self) -> Result<TableWriter> {
        let view = TableView::open(self, 0..0).await?;
        TableWriter::splice(self, &view, RowChange::Append).await
    }

    /// Opens a session on the table as it is now, for these fields.
    pub async fn open(&self, fields: Fields) -> Result<TableSession> {
        let view = TableView::open(self, 0..u64::MAX).await?;
        let fields = fields.numbers(&view.schema)?;
        TableSession::new(self.clone(), view, fields)
    }
}

/// An error of the table crate, as one of the client's.
fn refusal(error: berth_table::Error) -> Error {
    match error {
        berth_table::Error::Invalid(message) => ErrorKind::Invalid.because(message),
        _ => ErrorKind::Corrupt.because(error.to_string()),
    }
}
