//! A table as plain bytes: an Arrow IPC stream of the schema, and then one message a row group.

use arrow_ipc::writer::StreamWriter;
use arrow_schema::Schema;
use bytes::Bytes;

use crate::row_group::message::message;
use crate::{Result, Scan};

/// The first message of the stream.
pub fn plain_head(schema: &Schema) -> Result<Bytes> {
    Ok(StreamWriter::try_new(Vec::new(), schema)?.get_ref().clone().into())
}

/// The message for a stored row group.
pub fn plain_row_group(shape: &[u8], stored: Bytes) -> Result<Bytes> {
    let least_len = stored.len();
    Ok(message(&Scan::whole(shape, stored)?, least_len).into())
}
