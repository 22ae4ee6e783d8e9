//! Reads and writes the files that tables are imported from and exported to.
