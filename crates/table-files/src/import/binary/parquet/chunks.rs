//! Hands a file's pages to the library, a column at a time, and holds back the damaged ones.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;

use arrow_schema::{FieldRef, Fields};
use parquet::arrow::arrow_reader::RowGroups;
use parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, RowGroupMetaData};
use parquet::file::serialized_reader::SerializedPageReader;

use super::page::PageCheck;
use crate::error::excerpt;
use crate::limits::lies_within;
use crate::{Error, Format};

#[derive(Clone)]
pub struct Chunks {
    file: Arc<File>,
    metadata: Arc<ParquetMetaData>,
    fields: Fields,
    rows: usize,
}

impl Chunks {
    pub fn new(file: File, metadata: Arc<ParquetMetaData>, fields: Fields) -> crate::Result<Self> {
        let file_bytes = file.metadata()?.len();
        let rows = metadata.row_groups().iter().try_fold(0_usize, |rows, row_group| {
            let is_sound = row_group.columns().iter().all(|chunk| {
                let start = chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset());
                lies_within(&[start, chunk.compressed_size()], file_bytes)
            });
            rows.checked_add(row_group.num_rows().try_into().ok()?).filter(|_| is_sound)
        });
        let rows =
            rows.ok_or_else(|| Error::malformed(Format::Parquet, "the footer is damaged"))?;
        Ok(Self { file: Arc::new(file), metadata, fields, rows })
    }
}

impl RowGroups for Chunks {
    fn num_rows(&self) -> usize {
        self.rows
    }

    fn column_chunks(&self, index: usize) -> Result<Box<dyn PageIterator>> {
        let row_groups = 0..self.metadata.num_row_groups();
        Ok(Box::new(Column { chunks: self.clone(), index, row_groups }))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(self.metadata.row_groups().iter())
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.metadata
    }
}

struct Column {
    chunks: Chunks,
    index: usize,
    row_groups: Range<usize>,
}

impl Iterator for Column {
    type Item = Result<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        let Chunks { file, metadata, fields, .. } = &self.chunks;
        let mut row_groups = self.row_groups.by_ref().map(|index| metadata.row_group(index));
        let row_group = row_groups.find(|row_group| row_group.num_rows() > 0)?;
        let chunk = row_group.column(self.index);
        let rows = row_group.num_rows() as usize;
        let field = fields[self.index].clone();
        let check = PageCheck::new(chunk.column_descr(), field.data_type(), rows);
        let pages = SerializedPageReader::new(file.clone(), chunk, rows, None);
        Some(pages.map(|pages| Box::new(Pages { pages, field, check }) as _))
    }
}

impl PageIterator for Column {}

struct Pages {
    pages: SerializedPageReader<File>,
    field: FieldRef,
    check: PageCheck,
}

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        loop {
            let page = self.pages.get_next_page()?;
            self.check.next(page.as_ref()).map_err(|problem| {
                ParquetError::General(format!("column {} {problem}", excerpt(self.field.name())))
            })?;
            // The library takes a page with no values for the end of the chunk.
            if !page.as_ref().is_some_and(|page| page.is_data_page() && page.num_values() == 0) {
                return Ok(page);
            }
        }
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.get_next_page().map(drop)
    }
}
