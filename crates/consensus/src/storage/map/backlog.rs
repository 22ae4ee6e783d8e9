//! How far applying may run ahead of sled.

const LIMIT_BYTES: usize = 32 << 20;
/// sled takes no writes while a snapshot is read from it.
const FROZEN_LIMIT_BYTES: usize = 160 << 20;

pub(super) struct Backlog {
    /// The part of the sealed overlays that is not in sled yet.
    sealed_bytes: usize,
    limit_bytes: usize,
}

impl Backlog {
    pub fn new() -> Self {
        Self { sealed_bytes: 0, limit_bytes: LIMIT_BYTES }
    }

    pub fn has_room(&self, active_bytes: usize) -> bool {
        self.sealed_bytes + active_bytes < self.limit_bytes
    }

    pub fn sealed(&mut self, size_bytes: usize) {
        self.sealed_bytes += size_bytes;
    }

    pub fn frozen(&mut self) {
        self.limit_bytes = FROZEN_LIMIT_BYTES;
    }

    /// Counts bytes that have reached sled. A limit that a snapshot raised comes down by half as
    /// many, so that commands go on at half of sled's pace instead of stalling.
    pub fn written(&mut self, size_bytes: usize) {
        self.sealed_bytes -= size_bytes;
        self.limit_bytes = self.limit_bytes.saturating_sub(size_bytes / 2).max(LIMIT_BYTES);
    }
}
