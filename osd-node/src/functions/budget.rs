//! How much of a node's memory its functions get, unless the admin says.

use berth_runtime::Limits;

/// The program, its connections, and the requests that wait on them.
const NODE_BYTES: u64 = 256 << 20;
/// A disk's shared credit of 80 MiB, and as much again for the lockers that have reserved it.
const DISK_BYTES: u64 = 160 << 20;
/// This part of the memory is left for the disks' indexes, and for what the allocator keeps.
const SPARE_PART: u64 = 8;

/// The budget for functions on a node with `disks` disks and `limit_bytes` of memory.
pub fn default_function_budget(limit_bytes: u64, disks: usize) -> u64 {
    let own_bytes = NODE_BYTES + DISK_BYTES * disks as u64 + limit_bytes / SPARE_PART;
    let left_bytes = limit_bytes.saturating_sub(own_bytes);
    if left_bytes < Limits::BUDGET_MIN_BYTES {
        tracing::warn!(
            limit_bytes,
            needed_bytes = own_bytes + Limits::BUDGET_MIN_BYTES,
            "the node may run out of memory if both its disks and its functions are busy"
        );
    }
    left_bytes.max(Limits::BUDGET_MIN_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn functions_get_what_the_node_and_its_disks_leave_but_never_nothing() {
        let mebibytes = |limit: u64, disks| default_function_budget(limit << 20, disks) >> 20;
        assert_eq!([mebibytes(2048, 1), mebibytes(2048, 4), mebibytes(512, 1)], [1376, 896, 256]);
    }
}
