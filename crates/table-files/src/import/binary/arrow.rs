//! Opens an Arrow IPC file or stream.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use arrow_ipc::reader::{FileReader, StreamReader, read_footer_length};

use super::batches;
use super::schema::stored_schema;
use crate::format::ARROW_FILE_MAGIC;
use crate::import::{Batches, Import, ImportOptions};
use crate::limits::lies_within;
use crate::{Error, Format, Result};

/// The length of an Arrow file's footer, and the magic after it.
const TAIL_BYTES: u64 = 10;

pub fn open(mut file: File, head: &[u8], options: &ImportOptions) -> Result<Import> {
    let (schema, batches): (_, Batches) = if head.starts_with(ARROW_FILE_MAGIC) {
        check_footer(&mut file)?;
        let reader = FileReader::try_new_buffered(file, None).map_err(Error::arrow)?;
        (reader.schema(), Box::new(reader.map(|batch| batch.map_err(Error::arrow))))
    } else {
        let reader = StreamReader::try_new_buffered(file, None).map_err(Error::arrow)?;
        (reader.schema(), Box::new(reader.map(|batch| batch.map_err(Error::arrow))))
    };
    let (schema, notes) = stored_schema(&schema, options)?;
    Ok(batches::import(batches, Format::Arrow, schema, notes))
}

/// The library trusts the footer's lengths: it allocates them, and panics on negative ones.
fn check_footer(file: &mut File) -> Result<()> {
    let damaged = || Error::malformed(Format::Arrow, "the footer is damaged or cut off");
    let end = file.metadata()?.len().checked_sub(TAIL_BYTES).ok_or_else(damaged)?;
    let mut tail = [0; TAIL_BYTES as usize];
    file.seek(SeekFrom::Start(end))?;
    file.read_exact(&mut tail)?;
    let len = read_footer_length(tail).map_err(|_| damaged())?;
    let start = end.checked_sub(len as u64).ok_or_else(damaged)?;
    let mut footer = vec![0; len];
    file.seek(SeekFrom::Start(start))?;
    file.read_exact(&mut footer)?;
    let footer = arrow_ipc::root_as_footer(&footer).map_err(|_| damaged())?;
    let mut blocks = footer.recordBatches().into_iter().chain(footer.dictionaries()).flatten();
    let is_sound = blocks.all(|block| {
        block.metaDataLength() >= 8
            && lies_within(
                &[block.offset(), block.metaDataLength().into(), block.bodyLength()],
                start,
            )
    });
    if is_sound { Ok(()) } else { Err(damaged()) }
}
