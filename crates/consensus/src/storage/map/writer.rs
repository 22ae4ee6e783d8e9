//! The one thread that writes sled and the snapshot. It does one job at a time, which is what
//! freezes sled while a snapshot is read from it.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::{io, mem};

use tokio::sync::oneshot;

use super::base::Base;
use super::layers::Layers;
use super::overlay::Overlay;
use super::{Checkpoint, Shared, snapshot};
use crate::storage::record::Applied;

/// Members that are this many checkpoints apart can still compare.
const CHECKPOINTS_KEPT: usize = 8;

pub(super) enum Job {
    /// Writes a sealed overlay to sled.
    Absorb(Arc<Overlay>, Applied),
    /// Notes the totals that sled has now, for the other members to compare with theirs.
    Checkpoint,
    Snapshot(oneshot::Sender<()>),
    Install(File, oneshot::Sender<()>),
    Close(Closed),
    /// Dropped when the jobs before it are done.
    Mark(mpsc::Sender<()>),
}

type Closed = oneshot::Sender<()>;

/// Works until the map is closed or dropped. A failed job drops its answer, and all later ones.
///
/// Dropping sled's last handle flushes it, which takes time. So this thread drops that handle, and
/// only after it has raised any failure.
pub(super) fn run(mut base: Base, shared: &Shared, jobs: mpsc::Receiver<Job>) {
    let served = catch_unwind(AssertUnwindSafe(|| serve(&mut base, shared, &jobs)));
    let served = served.unwrap_or_else(|_| Err(io::Error::other("sled panicked")));
    let raise = |error| shared.fault.raise(format_args!("cannot store the state: {error}"));
    let closed = served.map_err(raise);
    shared.layers.write().sled = None;
    match closed {
        Ok(Some(closed)) => _ = base.close().map_err(raise).map(|()| closed.send(())),
        _ => drop(base),
    }
    // The jobs still queued are dropped only after the close is answered. A simulation waits for
    // one of them, and would otherwise let time pass while this thread closes sled.
    drop(jobs);
}

fn serve(
    base: &mut Base,
    shared: &Shared,
    jobs: &mpsc::Receiver<Job>,
) -> io::Result<Option<Closed>> {
    for job in jobs {
        match job {
            Job::Absorb(overlay, applied) => absorb(base, shared, &overlay, applied)?,
            Job::Checkpoint => note_checkpoint(base, shared),
            Job::Snapshot(done) => match write_snapshot(base, shared) {
                Ok(()) => drop(done.send(())),
                Err(_) if shared.closing.load(Ordering::Relaxed) => {}
                Err(error) => return Err(error),
            },
            Job::Install(file, done) => {
                install(base, shared, &file)?;
                let _ = done.send(());
            }
            Job::Mark(reached) => drop(reached),
            Job::Close(closed) => return Ok(Some(closed)),
        }
    }
    Ok(None)
}

fn absorb(base: &mut Base, shared: &Shared, overlay: &Overlay, applied: Applied) -> io::Result<()> {
    let mean_bytes = overlay.size_bytes.checked_div(overlay.changes.len()).unwrap_or(0);
    let release = |size_bytes| {
        shared.backlog.lock().written(size_bytes);
        shared.progress.notify_waiters();
    };
    base.absorb(overlay, applied, |changes| release(changes * mean_bytes))?;
    shared.marks.lock().totals = base.totals;
    let mut layers = shared.layers.write();
    layers.sealed.pop_back();
    let stale_gaps = mem::take(layers.gaps.get_mut());
    drop(layers);
    drop(stale_gaps);
    release(overlay.size_bytes - overlay.changes.len() * mean_bytes);
    Ok(())
}

fn note_checkpoint(base: &Base, shared: &Shared) {
    let Some(at) = base.applied.last else { return };
    let checkpoints = &mut shared.marks.lock().checkpoints;
    if checkpoints.len() == CHECKPOINTS_KEPT {
        checkpoints.pop_front();
    }
    checkpoints.push_back(Checkpoint { index: at.index, totals: base.totals });
}

fn write_snapshot(base: &Base, shared: &Shared) -> io::Result<()> {
    shared.backlog.lock().frozen();
    shared.progress.notify_waiters();
    let closing = || shared.closing.load(Ordering::Relaxed);
    let pairs =
        base.pairs().map(|pair| if closing() { Err(io::Error::other("closing")) } else { pair });
    snapshot::write(&shared.settings.snapshot_path, &base.applied, pairs, base.totals)?;
    shared.marks.lock().snapshot = base.applied.clone();
    tracing::info!(keys = base.totals.keys, bytes = base.totals.size_bytes, "wrote a snapshot");
    Ok(())
}

/// Readers keep the old state until the new one is whole.
fn install(base: &mut Base, shared: &Shared, file: &File) -> io::Result<()> {
    snapshot::adopt(&shared.settings.snapshot_path, file)?;
    *base = Base::rebuild(&shared.settings, &shared.fault)?;
    let layers = Layers::new(base.sled.clone(), base.applied.clone(), shared.fault.clone());
    // Both change at once. With the old marks, the new layers would seem due for a snapshot, and
    // that would keep the entries that follow in memory.
    let mut current = shared.layers.write();
    let replaced = mem::replace(&mut *current, layers);
    let mut marks = shared.marks.lock();
    marks.snapshot = base.applied.clone();
    marks.sealed = base.applied.last;
    marks.totals = base.totals;
    marks.checkpoints.clear();
    drop(marks);
    drop(current);
    drop(replaced);
    tracing::info!(keys = base.totals.keys, "installed a snapshot");
    base.remove_others()
}
