//! What must be true of a coded locker: of its writes, and of where its pieces come to rest.

use std::collections::{BTreeMap, BTreeSet};

use berth_auth::capability::Claims;
use berth_client::{Client, Config, Erasure};

use super::wait::{is_repaired, until};
use crate::form::{LARGE_BYTES, LARGE_WORDS};
use crate::history::{Answer, Call};
use crate::{Form, Inspector, LOCKER, Violation, Workload};

/// No worker reaches these objects' numbers.
const CONVERTED_OBJECT: u64 = u64::MAX - 2;
const SURVIVING_OBJECT: u64 = u64::MAX - 3;
/// A read may use up its time on the lost node, before its client learns to avoid that.
const READ_ATTEMPTS: usize = 3;

async fn write(
    client: &Client,
    workload: &Workload,
    object: u64,
    call: Call,
) -> Result<(), Violation> {
    match workload.call(&client.locker(LOCKER), object, call).await {
        Some(Answer::Written { .. }) => Ok(()),
        answer => Err(format!("{call:?} got {answer:?} while all nodes were up")),
    }
}

/// Gives the replicated locker its first scheme. A large piece that an overwrite has split must
/// follow.
pub async fn check_replicas_become_shards(
    client: &Client,
    workload: &Workload,
    inspector: &Inspector,
    scheme: Erasure,
) -> Result<(), Violation> {
    write(client, workload, CONVERTED_OBJECT, Call::Put(workload.payload(LARGE_WORDS + 77)))
        .await?;
    let overwrite = Call::WriteAt { offset: LARGE_WORDS / 3, payload: workload.payload(10) };
    write(client, workload, CONVERTED_OBJECT, overwrite).await?;
    let looked = inspector.pieces(&client.locker(LOCKER), LARGE_BYTES).await;
    looked.map_err(|error| format!("cannot locate the pieces: {error}"))?;
    let coded = Form::Shards(scheme).set(client).await;
    coded.map_err(|error| format!("cannot code the locker as {scheme}: {error}"))?;
    check_pieces_follow_locker(client, inspector).await
}

/// A large write can be read after `lose_node`, which is called at the moment of its answer. Repair
/// has then had no time to make up what the write left out.
pub async fn check_write_survives_node(
    config: Config,
    workload: &Workload,
    lose_node: impl FnOnce(),
) -> Result<(), Violation> {
    // A new client has no lease from before the locker was coded.
    let client = Client::connect(config).await.map_err(|error| error.to_string())?;
    write(&client, workload, SURVIVING_OBJECT, Call::Put(workload.payload(LARGE_WORDS))).await?;
    lose_node();
    for _ in 0..READ_ATTEMPTS {
        if workload.call(&client.locker(LOCKER), SURVIVING_OBJECT, Call::Get).await.is_some() {
            return Ok(());
        }
    }
    Err("an answered write has not survived the loss of one node".into())
}

/// Repair comes to rest with every piece of the workload's objects kept as their locker asks.
pub async fn check_pieces_follow_locker(
    client: &Client,
    inspector: &Inspector,
) -> Result<(), Violation> {
    let info = until("the locker is shown", async || client.locker(LOCKER).info().await).await?;
    until_kept_as(client, inspector, LOCKER, Form::of(&info), info.replicas).await
}

/// Waits until repair is at rest, with the large pieces of a locker's objects in `form`, and with
/// `replicas` copies of the others.
pub(super) async fn until_kept_as(
    client: &Client,
    inspector: &Inspector,
    locker: &str,
    form: Form,
    replicas: u8,
) -> Result<(), Violation> {
    let attempt = async || {
        let status = client.status().await.map_err(|error| error.to_string())?;
        if !is_repaired(&status) {
            return Err(format!("{status:?}"));
        }
        let pieces = inspector.pieces(&client.locker(locker), 0).await;
        let is_amiss = |piece: &&Claims| {
            let is_large = piece.piece_bytes >= LARGE_BYTES;
            !is_kept_as(piece, if is_large { form } else { Form::Replicas(replicas) })
        };
        let pieces = pieces.map_err(|error| error.to_string())?;
        pieces.iter().find(is_amiss).map_or(Ok(()), |piece| Err(format!("{piece:?}")))
    };
    until(&format!("locker {locker} is kept as {form:?}"), attempt).await
}

/// Whether a piece has all its replicas or shards, each on a disk of its own, and so few on any
/// node that it would survive the loss of that.
fn is_kept_as(piece: &Claims, form: Form) -> bool {
    let count = usize::from(form.disks());
    let disks: BTreeSet<_> = piece.replicas.iter().map(|holder| holder.disk).collect();
    let mut by_node = BTreeMap::new();
    for holder in &piece.replicas {
        *by_node.entry(&holder.address).or_insert(0) += 1;
    }
    let most_on_a_node = by_node.into_values().max().unwrap_or(0);
    let fits = match (form, &piece.shards) {
        (Form::Replicas(_), None) => most_on_a_node == 1,
        (Form::Shards(scheme), Some(shards)) => {
            let positions: BTreeSet<_> = shards.positions.iter().collect();
            shards.scheme == scheme && positions.len() == count && most_on_a_node <= scheme.parity()
        }
        _ => false,
    };
    fits && disks.len() == count
}
