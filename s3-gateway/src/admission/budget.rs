//! Divides the gateway's memory. Connections and keys are counted at the most that each can hold,
//! and their numbers are capped. Requests share the rest.

use berth_types::limits::KEYS_MAX;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The least memory that a gateway needs, beside its read cache.
pub const MEMORY_MIN_BYTES: u64 = 192 << 20;
/// The most that hyper reads at once, and so the longest head of a request.
pub const READ_BUFFER_BYTES: usize = 64 * KIB;
/// A head of up to this size, of a request or of an answer, is counted with its connection.
pub const USUAL_HEAD_BYTES: usize = 8 * KIB;
/// The CORS rules that are cached.
pub const CORS_CACHE_BYTES: usize = 8 * MIB;

/// The program, its pools of buffers, its connections to the cluster, and the cache of CORS rules.
const PROGRAM_BYTES: usize = 88 * MIB + CORS_CACHE_BYTES;
/// A connection has two read buffers, its task, and the heads of a request and its answer.
const CONNECTION_BYTES: usize = 2 * READ_BUFFER_BYTES + 4 * USUAL_HEAD_BYTES;
/// rustls buffers 64 KiB to send, and a record both before and after it is decrypted.
const TLS_BYTES: usize = 96 * KIB;
const CONNECTIONS_MAX: usize = 4096;
/// A key's client and session, and its entries in the cache of payers.
const KEY_BYTES: usize = 4 * KIB;
/// A temporary key has a token too, which may be this much larger.
pub const TEMPORARY_KEY_FACTOR: usize = 3;
/// So many file descriptors are kept for connections to the cluster, or else half of all.
const CLUSTER_DESCRIPTORS: usize = 1024;

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub connections_max: usize,
    pub keys_max: usize,
    /// What all requests may hold together.
    pub request_bytes: usize,
}

impl Budget {
    /// `descriptors` is the limit on open files, if there is one.
    pub fn new(memory_bytes: u64, is_https: bool, descriptors: Option<u64>) -> Self {
        let memory_bytes = memory_bytes.max(MEMORY_MIN_BYTES) as usize;
        // An eighth is left for the allocator's free pages and the kernel's socket buffers.
        let usable_bytes = memory_bytes / 8 * 7 - PROGRAM_BYTES;

        let keys_max = (usable_bytes / 12 / KEY_BYTES).min(KEYS_MAX as usize);

        let connection_bytes = CONNECTION_BYTES + if is_https { TLS_BYTES } else { 0 };
        let by_memory = usable_bytes / 8 * 5 / connection_bytes;
        let descriptors = descriptors.map_or(usize::MAX, |limit| limit as usize);
        let by_descriptors = descriptors - CLUSTER_DESCRIPTORS.min(descriptors / 2);
        let connections_max = CONNECTIONS_MAX.min(by_memory).min(by_descriptors);

        let counted_bytes = keys_max * KEY_BYTES + connections_max * connection_bytes;
        Self { connections_max, keys_max, request_bytes: usable_bytes - counted_bytes }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_charts_limit_has_room_for_all_connections_and_twenty_thousand_keys() {
        let budget = Budget::new((2048 - 32) << 20, true, None);
        assert_eq!(budget.connections_max, CONNECTIONS_MAX);
        assert!(budget.keys_max > 30_000 && budget.request_bytes > 500 * MIB, "{budget:?}");
    }

    #[test]
    fn less_memory_or_few_descriptors_allow_fewer_connections() {
        let small = Budget::new(MEMORY_MIN_BYTES, true, None);
        assert_eq!((small.connections_max, small.request_bytes / MIB), (180, 21));
        assert_eq!(Budget::new(2 << 30, false, Some(1024)).connections_max, 512);
        assert_eq!(Budget::new(2 << 30, false, Some(4096)).connections_max, 3072);
    }
}
