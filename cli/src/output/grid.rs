//! Lays records out as aligned columns of text.

use super::escape;

const PADDED_MAX: usize = 120;

/// A title, and how to get a record's cell under it.
pub type Column<T> = (&'static str, fn(&T) -> String);

/// A grid that is printed a part at a time, so a column widens when a later part needs it to.
pub struct Grid<'a, T> {
    columns: &'a [Column<T>],
    widths: Vec<usize>,
    needs_titles: bool,
}

impl<'a, T> Grid<'a, T> {
    /// A single column has no title, so that it can be piped.
    pub fn new(columns: &'a [Column<T>]) -> Self {
        Self { columns, widths: vec![0; columns.len()], needs_titles: columns.len() > 1 }
    }

    pub fn rows(&mut self, records: &[T]) -> Vec<String> {
        let mut rows: Vec<Vec<String>> = Vec::with_capacity(records.len() + 1);
        if std::mem::take(&mut self.needs_titles) {
            rows.push(self.columns.iter().map(|(title, _)| title.to_uppercase()).collect());
        }
        for record in records {
            rows.push(self.columns.iter().map(|(_, cell)| escape::text(&cell(record))).collect());
        }
        align(&rows, &mut self.widths)
    }
}

/// A line for each row. `widths` grow to fit, but a very long cell only pushes its own row out.
pub fn align(rows: &[Vec<String>], widths: &mut [usize]) -> Vec<String> {
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().take(PADDED_MAX).count().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let Some((last, cells)) = row.split_last() else { return String::new() };
        let padded = cells.iter().zip(&*widths).map(|(cell, width)| format!("{cell:width$}  "));
        padded.collect::<String>() + last
    };
    rows.iter().map(line).collect()
}

/// One record, with its titles down the side.
pub fn fields<T>(columns: &[Column<T>], record: &T) -> Vec<String> {
    let width = columns.iter().map(|(title, _)| title.len()).max().unwrap_or(0);
    columns.iter().map(|(title, cell)| format!("{title:width$}  {}", cell(record))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn titles_come_once_and_columns_only_widen() {
        let columns: [Column<&str>; 2] =
            [("name", |name| name.to_string()), ("len", |name| name.len().to_string())];
        let mut grid = Grid::new(&columns);
        assert_eq!(grid.rows(&["a", "long\n"]), ["NAME    LEN", "a       1", r"long\n  5"]);
        assert_eq!(grid.rows(&["b"]), ["b       1"]);
        assert_eq!(Grid::new(&columns[..1]).rows(&["a ", "long"]), ["a ", "long"]);
    }
}
