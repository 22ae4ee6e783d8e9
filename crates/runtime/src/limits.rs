//! What a function may take.

use std::time::Duration;

use berth_types::function::FunctionLimits;

/// The limits of one node, or of one local run.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// A run's linear memory.
    pub memory_bytes: u64,
    /// A run's processor time. It earns a fifth as much again with each MiB that it reads, and can
    /// save up twelve times as much. It may also sleep this long in all.
    pub cpu: Duration,
    /// A run's output, beyond eight times what it has read.
    pub output_bytes: u64,
    /// The processor time to compile one module.
    pub compile: Duration,
    /// Reads through filters at once, and as many runs of codecs. One locker gets a quarter.
    pub runs: usize,
    /// The threads that all runs share.
    pub threads: usize,
}

impl Limits {
    pub(crate) fn lowered(self, own: FunctionLimits) -> Self {
        Self {
            memory_bytes: self.memory_bytes.min(own.memory_bytes.unwrap_or(u64::MAX)),
            cpu: self.cpu.min(own.cpu_ms.map_or(Duration::MAX, Duration::from_millis)),
            output_bytes: self.output_bytes.min(own.output_bytes.unwrap_or(u64::MAX)),
            ..self
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory_bytes: 128 << 20,
            cpu: Duration::from_secs(5),
            output_bytes: 64 << 20,
            compile: Duration::from_secs(60),
            runs: 16,
            threads: std::thread::available_parallelism()
                .map_or(1, |cores| cores.get().div_ceil(2)),
        }
    }
}
