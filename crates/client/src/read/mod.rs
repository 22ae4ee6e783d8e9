//! The read path: the leader locates a range's extents, and their bytes come from the disks.
//!
//! 1. `reader.rs` asks the leader to locate the range. The answer is a `Located`: the first
//!    extents, each with a capability and its replicas. The caller gets an [`ObjectReader`].
//! 2. `fetcher.rs` fetches those extents in order, a window ahead of the caller. The choice of a
//!    replica, and the check of its bytes, are in `berth_rpc::fetch`.
//! 3. If the read has filters, `filter_runner.rs` takes the fetcher's place.
//! 4. Either of them locates further extents of the same version through `locator.rs`.
//! 5. `keep_alive.rs` has the leader keep that version while the caller is busy elsewhere.

mod fetcher;
mod filter_runner;
mod keep_alive;
mod local_run;
mod locator;
mod range;
mod reader;

pub use fetcher::Part;
pub use filter_runner::{FILTER_OUTPUT_MAX_BYTES, IfBusy};
#[cfg(feature = "table")]
pub use keep_alive::KeepAlive;
pub use local_run::{LocalInput, LocalRun};
#[cfg(feature = "table")]
pub use locator::renewal_time;
pub use range::half_open;
pub use reader::{ObjectReader, ReadOptions};
