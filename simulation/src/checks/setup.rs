//! Makes the locker, and checks what can be predicted only while nothing has failed.

use berth_client::{Client, Config, LockerOptions};

use super::wait::{copies, is_repaired, until, until_started};
use crate::history::{Answer, Call, WORD_BYTES};
use crate::{Coding, Form, LOCKER, Violation, Workload};

const STRIPE_BYTES: u64 = 64 << 10;
/// It leaves room for coded pieces of many lengths.
const CODED_STRIPE_BYTES: u64 = 320 << 10;
const STRIPE_WORDS: u32 = (STRIPE_BYTES / WORD_BYTES) as u32;

/// Waits for three members and `disks` disks, and makes the locker. It starts with replicas.
pub async fn create_locker(
    config: Config,
    disks: usize,
    encrypts: bool,
    coding: Coding,
) -> Result<Client, Violation> {
    let client = until_started(config, disks).await?;
    let stripe_bytes = if coding == Coding::On { CODED_STRIPE_BYTES } else { STRIPE_BYTES };
    let options = LockerOptions::new().stripe_bytes(stripe_bytes).encrypt(encrypts);
    client.create_locker(LOCKER, options).await.map_err(|error| error.to_string())?;
    Ok(client)
}

/// Writes objects whose one large piece is split by overwrites, and gives how many pieces that
/// made. The first has so few extents that they stay in its record, and the second has more.
pub async fn write_split_objects(client: &Client, workload: &Workload) -> Result<u64, Violation> {
    let locker = client.locker(LOCKER);
    let mut calls = Vec::new();
    // No worker reaches these objects' numbers, so they stay as they are through the faults.
    for (object, overwrites) in [(u64::MAX - 1, 1), (u64::MAX, 3)] {
        calls.push((object, Call::Put(workload.payload(STRIPE_WORDS))));
        for nth in 1..=overwrites {
            let offset = nth * STRIPE_WORDS / 4;
            calls.push((object, Call::WriteAt { offset, payload: workload.payload(10) }));
        }
    }
    for (object, call) in &calls {
        let answer = workload.call(&locker, *object, *call).await;
        if !matches!(answer, Some(Answer::Written { .. })) {
            return Err(format!("{call:?} got {answer:?} before any fault"));
        }
    }
    Ok(calls.len() as u64)
}

/// Repair gives each of the locker's `pieces` a fourth copy, and reads go on meanwhile. It is left
/// to drop one copy again while the faults strike.
pub async fn check_repair_adds_copies(
    client: &Client,
    workload: &Workload,
    pieces: u64,
) -> Result<(), Violation> {
    let failed = |error| format!("cannot change the replicas: {error}");
    Form::Replicas(4).set(client).await.map_err(failed)?;
    let attempt = async || {
        workload.check(&client.locker(LOCKER)).await?;
        match client.status().await {
            Ok(status) if is_repaired(&status) && copies(&status) == 4 * pieces => Ok(()),
            other => Err(format!("{other:?}")),
        }
    };
    until("each piece has four copies", attempt).await?;
    Form::Replicas(3).set(client).await.map_err(failed)
}
