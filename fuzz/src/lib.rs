//! Fuzz targets. Each mends any checksums in its input, so that changes reach the parser behind
//! them. A target panics if its parser panics, or takes wrong bytes for right ones.

mod disk;
mod files;
mod form;
mod policy;
mod wire;

/// One parser.
pub struct Target {
    /// What `fuzz/run` calls it.
    pub name: &'static str,
    /// A valid input.
    pub seed: fn() -> Vec<u8>,
    /// Says whether the input was accepted.
    pub run: fn(&[u8]) -> bool,
}

/// Every target.
pub const TARGETS: [Target; 10] = [
    Target { name: "frames", seed: wire::frames_seed, run: wire::frames },
    Target { name: "capability", seed: wire::capability_seed, run: wire::capability },
    Target { name: "superblock", seed: disk::superblock_seed, run: disk::superblock },
    Target { name: "onode", seed: disk::onode_seed, run: disk::onode },
    Target { name: "snapshot", seed: files::snapshot_seed, run: files::snapshot },
    Target { name: "backup", seed: files::backup_seed, run: files::backup },
    Target { name: "form", seed: form::body_seed, run: form::body },
    Target { name: "form-policy", seed: form::policy_seed, run: form::policy },
    Target { name: "bucket-policy", seed: policy::bucket_seed, run: policy::bucket },
    Target { name: "session-policy", seed: policy::session_seed, run: policy::session },
];

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
    runtime.expect("a runtime starts").block_on(work)
}
