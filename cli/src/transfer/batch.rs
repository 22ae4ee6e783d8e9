//! The bookkeeping of a recursive command: its memory, and what became of each item.

use std::cell::Cell;
use std::fmt::Display;

use anyhow::{Result, ensure};
use berth_client::ErrorKind;
use serde_json::json;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Progress;
use crate::output::{Output, failure};
use crate::units::{count, show_size};

/// How many items a recursive command works on at once. Small files need this many to fill the
/// cluster's commit batches.
pub const FILES_IN_FLIGHT: usize = 64;
/// The memory that all the transfers of one command share.
const MEMORY_BYTES: usize = 64 << 20;
/// The most that the client holds of one transfer, however long: its window and a stripe.
const TRANSFER_MAX_BYTES: u64 = 20 << 20;

pub struct Batch {
    pub progress: Progress,
    /// What is done to an item, such as "stored".
    verb: &'static str,
    memory: Semaphore,
    objects: Cell<u64>,
    bytes: Cell<u64>,
    skipped: Cell<u64>,
    failed: Cell<u64>,
}

impl Batch {
    pub fn new(verb: &'static str) -> Self {
        Self {
            progress: Progress::new(None),
            verb,
            memory: Semaphore::new(MEMORY_BYTES),
            objects: Cell::new(0),
            bytes: Cell::new(0),
            skipped: Cell::new(0),
            failed: Cell::new(0),
        }
    }

    /// Waits until there is memory for a transfer of `size` bytes.
    pub async fn admit(&self, size: u64) -> Result<SemaphorePermit<'_>> {
        Ok(self.memory.acquire_many(size.min(TRANSFER_MAX_BYTES) as u32).await?)
    }

    /// Notes an item that was left out on purpose.
    pub fn skip(&self, item: impl Display, reason: &str) {
        self.skipped.update(|skipped| skipped + 1);
        self.progress.tell(format_args!("skipped {item}: {reason}"));
    }

    /// Notes an item that the command should have handled and did not.
    pub fn fail(&self, item: impl Display, error: &anyhow::Error) {
        self.failed.update(|failed| failed + 1);
        self.progress.tell(format_args!("error: {item}: {error:#}"));
    }

    /// Notes an item's size or error. Returns the error if the other items would only repeat it.
    pub fn record(&self, item: impl Display, outcome: Result<u64>) -> Result<()> {
        match outcome {
            Ok(size) => {
                self.objects.update(|objects| objects + 1);
                self.bytes.update(|bytes| bytes.saturating_add(size));
                self.progress.caption(count(self.objects.get(), "object"));
            }
            Err(error) if failure::kind(&error).is_some_and(affects_all) => {
                let done = count(self.objects.get(), "object");
                return Err(
                    error.context(format!("stopped at {item}, with {done} or more {}", self.verb))
                );
            }
            Err(error) => self.fail(item, &error),
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.objects.get() + self.skipped.get() + self.failed.get() == 0
    }

    /// Prints the totals, and fails if any item did.
    pub async fn finish(self, output: Output) -> Result<()> {
        drop(self.progress);
        let [objects, bytes, skipped, failed] =
            [self.objects, self.bytes, self.skipped, self.failed].map(Cell::into_inner);
        let mut text = format!("{} {} ({})", self.verb, count(objects, "object"), show_size(bytes));
        for (number, fate) in [(skipped, "skipped"), (failed, "failed")] {
            if number > 0 {
                text += &format!(", {number} {fate}");
            }
        }
        let json =
            json!({"objects": objects, "bytes": bytes, "skipped": skipped, "failed": failed});
        let printed = output.line(json, text).await;
        ensure!(failed == 0, "{failed} could not be {}, as the lines above say", self.verb);
        printed
    }
}

/// Whether every other item of the command would meet this error too.
fn affects_all(kind: ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(
        kind,
        NoSuchLocker
            | Unauthenticated
            | Denied
            | NoSpace
            | QuotaExceeded
            | Unavailable
            | OutcomeUnknown
            | Unsupported
    )
}
