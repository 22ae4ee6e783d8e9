//! What a function may take.

use std::time::Duration;

use berth_types::function::FunctionLimits;
use berth_types::limits::MODULE_MAX_BYTES;

use crate::RunKind;

/// The limits of one node, or of one local run.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// A run's linear memory.
    pub memory_bytes: u64,
    /// A run's processor time. It earns a fifth as much again with each MiB that it reads, and can
    /// save up twelve times as much. It may also sleep this long in all.
    pub cpu: Duration,
    /// A run's wall time, but for its waits for input, for its reader and for memory. It earns and
    /// saves more as it does processor time.
    pub wall: Duration,
    /// A run's output, beyond eight times what it has read.
    pub output_bytes: u64,
    /// The processor time to compile one module.
    pub compile: Duration,
    /// The memory of all runs, their buffers, the compiler and the compiled modules together.
    pub budget_bytes: u64,
    /// Reads through filters at once, and as many runs of codecs. One tenant gets half, and one
    /// locker a quarter.
    pub runs: usize,
    /// The threads that all runs share.
    pub threads: usize,
}

/// With more of the budget than this, the compiler and the cache would gain nothing.
const COMPILER_MAX_BYTES: u64 = 1 << 30;
const CACHE_MAX_BYTES: u64 = 256 << 20;

/// The parts of [`Limits::budget_bytes`]. No part waits for another that waits for it.
#[derive(Clone, Copy)]
pub(crate) struct Parts {
    /// The compiler's process.
    pub compiler_bytes: u64,
    /// One compiled module. The node holds that and the code while the compiler runs.
    pub module_bytes: u64,
    /// The compiled modules that are kept for later.
    pub cache_bytes: u64,
    /// Reads through filters have this much, and work on pieces has as much again.
    pub pool_bytes: u64,
}

/// The memory for compiling one module.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CompilerMemory {
    pub process_bytes: u64,
    pub module_bytes: u64,
}

impl Limits {
    /// The least budget in which a stripe of the default size goes through any built-in codec at
    /// its default level.
    pub const BUDGET_MIN_BYTES: u64 = 256 << 20;

    pub(crate) fn parts(&self) -> Parts {
        let tenth = self.budget_bytes / 10;
        let cache_bytes = tenth.min(CACHE_MAX_BYTES);
        let module_bytes = cache_bytes / 2;
        let in_the_node = MODULE_MAX_BYTES as u64 + module_bytes;
        let compiler_bytes = (3 * tenth).saturating_sub(in_the_node).min(COMPILER_MAX_BYTES);
        let rest = self.budget_bytes.saturating_sub(cache_bytes + in_the_node + compiler_bytes);
        Parts { compiler_bytes, module_bytes, cache_bytes, pool_bytes: rest / 2 }
    }

    /// What compiling a module for this kind of work may take. Stored data must stay readable
    /// under any budget, so the budget does not bound the compiling of a codec that is to be
    /// undone.
    pub(crate) fn compiler_memory(&self, kind: RunKind) -> CompilerMemory {
        if kind == RunKind::Decode {
            return CompilerMemory {
                process_bytes: COMPILER_MAX_BYTES,
                module_bytes: COMPILER_MAX_BYTES,
            };
        }
        let parts = self.parts();
        CompilerMemory { process_bytes: parts.compiler_bytes, module_bytes: parts.module_bytes }
    }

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
            wall: Duration::from_secs(60),
            output_bytes: 64 << 20,
            compile: Duration::from_secs(60),
            budget_bytes: u64::MAX,
            runs: 16,
            threads: std::thread::available_parallelism()
                .map_or(1, |cores| cores.get().div_ceil(2)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_undoing_a_codec_gets_a_whole_compiler_under_a_small_budget() {
        let limits = Limits { budget_bytes: Limits::BUDGET_MIN_BYTES, ..Limits::default() };
        let mebibytes = |kind| limits.compiler_memory(kind).process_bytes >> 20;
        assert_eq!([mebibytes(RunKind::Piece), mebibytes(RunKind::Decode)], [47, 1024]);
    }

    #[test]
    fn the_parts_add_up_to_no_more_than_the_budget() {
        for budget_bytes in [Limits::BUDGET_MIN_BYTES, 1376 << 20, 64 << 30, u64::MAX] {
            let parts = Limits { budget_bytes, ..Limits::default() }.parts();
            let compiling = parts.compiler_bytes + parts.module_bytes + MODULE_MAX_BYTES as u64;
            assert!(compiling + parts.cache_bytes + 2 * parts.pool_bytes <= budget_bytes);
            assert!(parts.compiler_bytes > 0 && parts.pool_bytes > budget_bytes / 4);
        }
    }
}
