//! Turns a scan's records into the bytes of a file, or into aligned text.

use std::io::{self, Write};
use std::sync::Arc;

use berth_client::table::Batches;
use berth_client::table::arrow_array::RecordBatch;
use berth_client::table::arrow_schema::{Schema, SchemaRef};
use berth_client::{Bytes, Error, ErrorKind, Result};
use berth_table_files::{Export, Format, cell_text};
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::output::{align, escape};
use crate::process::threads::unblock;
use crate::transfer::Content;

/// What an [`Export`] has written, and nobody has taken yet.
#[derive(Clone, Default)]
pub struct Written(Arc<Mutex<Vec<u8>>>);

impl Write for Written {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Written {
    fn take(&self) -> Bytes {
        std::mem::take(&mut *self.0.lock()).into()
    }
}

/// What has been encoded so far.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub records: u64,
    /// The names and values that got an apostrophe, to guard them from spreadsheets.
    pub guarded: u64,
}

pub enum Encoder {
    File(Box<Export<Written>>, Written),
    /// The rows that wait to be shown, and the columns' widths.
    Aligned(Vec<Vec<String>>, Vec<usize>),
}

fn refusal(error: berth_table_files::Error) -> Error {
    ErrorKind::Invalid.because(error.to_string())
}

impl Encoder {
    pub fn file(format: Format, schema: SchemaRef, verbatim: bool) -> Result<Self> {
        let written = Written::default();
        let export = Export::new(format, schema, written.clone()).map_err(refusal)?;
        Ok(Self::File(Box::new(if verbatim { export.verbatim() } else { export }), written))
    }

    pub fn aligned(schema: &Schema) -> Self {
        let titles = schema.fields().iter().map(|field| escape::text(field.name())).collect();
        Self::Aligned(vec![titles], vec![0; schema.fields().len()])
    }

    fn add(&mut self, records: &RecordBatch) -> Result<Bytes> {
        match self {
            Self::File(export, written) => {
                export.write(records).map(|()| written.take()).map_err(refusal)
            }
            Self::Aligned(rows, widths) => {
                rows.extend((0..records.num_rows()).map(|row| {
                    let cells = records.columns().iter().map(|array| cell_text(array, row));
                    cells
                        .map(|cell| cell.map_or("NULL".into(), |text| escape::text(&text)))
                        .collect()
                }));
                Ok(lines(&std::mem::take(rows), widths))
            }
        }
    }

    fn guarded(&self) -> u64 {
        match self {
            Self::File(export, _) => export.guarded(),
            Self::Aligned(..) => 0,
        }
    }

    fn finish(self) -> Result<Bytes> {
        match self {
            Self::File(export, written) => {
                export.finish().map(|()| written.take()).map_err(refusal)
            }
            Self::Aligned(rows, mut widths) => Ok(lines(&rows, &mut widths)),
        }
    }
}

fn lines(rows: &[Vec<String>], widths: &mut [usize]) -> Bytes {
    align(rows, widths).into_iter().map(|line| line + "\n").collect::<String>().into()
}

/// The bytes of the first `limit` records, and a tally of those taken so far.
pub fn encode(batches: Batches, encoder: Encoder, limit: u64) -> (Content, Arc<Mutex<Tally>>) {
    let tally = Arc::new(Mutex::new(Tally::default()));
    let next = move |state: Option<(Batches, Encoder, Arc<Mutex<Tally>>)>| async move {
        let Some((mut batches, mut encoder, tally)) = state else { return Ok(None) };
        let left = limit - tally.lock().records;
        let Some(records) = (if left > 0 { batches.next().await? } else { None }) else {
            tally.lock().guarded = encoder.guarded();
            return Ok(Some((unblock(move || encoder.finish()).await?, None)));
        };
        let records = records.slice(0, left.min(records.num_rows() as u64) as usize);
        tally.lock().records += records.num_rows() as u64;
        let (bytes, encoder) = unblock(move || (encoder.add(&records), encoder)).await;
        Ok(Some((bytes?, Some((batches, encoder, tally)))))
    };
    let parts = stream::try_unfold(Some((batches, encoder, tally.clone())), next);
    (Content::Encoded(parts.boxed()), tally)
}
