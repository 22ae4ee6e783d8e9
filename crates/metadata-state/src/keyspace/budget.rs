//! Counts the work of one command or query, so that a long one can stop and go on in the next.
//!
//! Work is counted in bytes: those of each record that is read or written, and a fixed amount more
//! for finding it. The count depends only on the records, so every member stops at the same one.
//! That makes these figures part of the format version.

use std::cell::Cell;

/// The work after which a step of a change or of the jobs stops. Other commands wait behind it.
pub const STEP_BYTES: usize = 128 << 10;
/// The work after which a page of a query ends.
pub const PAGE_BYTES: usize = 256 << 10;

const READ_OVERHEAD_BYTES: usize = 64;
const WRITE_OVERHEAD_BYTES: usize = 320;

#[derive(Default)]
pub struct Budget {
    /// The work that is left, or `None` while there is no bound.
    left_bytes: Cell<Option<usize>>,
    /// A scan has stopped early because no work was left.
    cut_a_scan: Cell<bool>,
}

impl Budget {
    /// Allows this much work from now on.
    pub fn set(&self, bytes: usize) {
        self.left_bytes.set(Some(bytes));
    }

    pub fn is_set(&self) -> bool {
        self.left_bytes.get().is_some()
    }

    pub fn is_spent(&self) -> bool {
        self.left_bytes.get() == Some(0)
    }

    /// Whether a scan has left records unread for want of budget.
    pub fn has_cut_a_scan(&self) -> bool {
        self.cut_a_scan.get()
    }

    pub(super) fn note_cut(&self) {
        self.cut_a_scan.set(true);
    }

    pub(super) fn count_read(&self, bytes: usize) {
        self.spend(READ_OVERHEAD_BYTES + bytes);
    }

    pub(super) fn count_write(&self, bytes: usize) {
        self.spend(WRITE_OVERHEAD_BYTES + bytes);
    }

    fn spend(&self, bytes: usize) {
        self.left_bytes.update(|left| left.map(|left| left.saturating_sub(bytes)));
    }
}
