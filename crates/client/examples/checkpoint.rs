//! A parallel checkpoint: many writers put their shards in one object, as one request group, in a
//! program that has no runtime of its own.
//!
//! With `berth dev` running:
//!
//! ```text
//! source .berth/env
//! berth locker create demo
//! cargo run -p berth-client --example checkpoint -- demo
//! ```

use berth_client::{Attributes, Config, RequestGroup, Requests, Result};

const OBJECT: &str = "checkpoints/step-1000";
const WRITERS: u64 = 16;
const SHARD_BYTES: u64 = 1 << 20;

/// Stands in for the state of one rank of a job.
fn shard(rank: u64) -> Vec<u8> {
    (rank + 1).to_le_bytes().repeat(SHARD_BYTES as usize / 8)
}

fn main() -> Result<()> {
    let locker = std::env::args().nth(1).unwrap_or_else(|| "demo".into());
    let requests = Requests::connect(Config::from_env()?)?;

    let write = |rank| {
        requests.submit(&locker, move |locker| async move {
            locker.object(OBJECT).write_at(rank * SHARD_BYTES, shard(rank)).await
        })
    };
    let writes = (0..WRITERS).map(write).collect::<Result<RequestGroup<_>>>()?;
    println!("the job could compute now: its writes are {:?}", requests.poll(&writes)?);
    requests.wait(&writes)?;
    for written in requests.retire_group(&writes)? {
        written?;
    }

    // Each shard is atomic and the checkpoint is not, so a mark tells a restart that it is whole.
    let seal = requests.submit(&locker, |locker| async move {
        let checkpoint = locker.object(OBJECT);
        checkpoint.attributes().set(Attributes::new().with("complete", "yes")).await?;
        checkpoint.get().await
    })?;
    requests.wait(seal)?;
    let restored = requests.retire(seal)?;
    assert!(restored == (0..WRITERS).map(shard).collect::<Vec<_>>().concat());
    println!("{locker}/{OBJECT} holds {} bytes from {WRITERS} writers", restored.len());
    requests.disconnect()
}
