//! The memory of runs and their buffers, which is counted before it is taken.
//!
//! A request takes memory as it needs it, so a function's limit books nothing. The `ledger` decides
//! who may have more, and this module does the waiting.

mod ledger;
#[cfg(test)]
mod tests;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use berth_types::error::overloaded;
use berth_types::tenant::Payer;
use berth_types::{ErrorKind, Result};
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;

use self::ledger::{Holder, Ledger, Verdict, Wish};
use crate::admission::{PATIENCE, waited_too_long};

/// A part of the budget, which tenants share.
pub struct Pool {
    ledger: Mutex<Ledger>,
    /// Tells the waiters that their verdicts may have changed.
    changed: Notify,
    next_number: AtomicU64,
    shed: AtomicU64,
}

/// One request's account with the budget. Clones share it.
#[derive(Clone)]
pub struct Memory {
    pool: Arc<Pool>,
    holder: Holder,
    payer: Payer,
    /// Whether its waits have no time limit.
    is_patient: Arc<AtomicBool>,
}

/// Bytes of the budget, which return to it when this is dropped.
pub struct Charge {
    memory: Memory,
    bytes: u64,
}

/// A buffer that is counted for as long as any slice of it lives.
struct Counted {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Keeps a wish among the ledger's waiting ones until it is dropped.
struct Waiting<'a> {
    pool: &'a Pool,
    wish: Wish,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.pool.change(|ledger| ledger.end_wait(self.wish));
    }
}

impl Pool {
    pub fn new(total_bytes: u64) -> Arc<Self> {
        Arc::new(Self {
            ledger: Mutex::new(Ledger::new(total_bytes)),
            changed: Notify::new(),
            next_number: AtomicU64::new(0),
            shed: AtomicU64::new(0),
        })
    }

    /// Opens the account of a new request.
    pub fn open(self: &Arc<Self>, payer: Payer) -> Memory {
        let number = self.next_number.fetch_add(1, Relaxed);
        let holder = Holder { number, tenant: payer.tenant, may_overdraw: false };
        Memory { pool: self.clone(), holder, payer, is_patient: Arc::default() }
    }

    /// Opens the account of a request that reads stored data, and so may go past its share.
    pub fn open_with_overdraft(self: &Arc<Self>, payer: Payer) -> Memory {
        let mut memory = self.open(payer);
        memory.holder.may_overdraw = true;
        memory
    }

    pub fn held_bytes(&self) -> u64 {
        self.ledger.lock().held_bytes()
    }

    pub fn waiting(&self) -> usize {
        self.ledger.lock().waiting()
    }

    pub fn shed(&self) -> u64 {
        self.shed.load(Relaxed)
    }

    fn change(&self, change: impl FnOnce(&mut Ledger)) {
        let mut ledger = self.ledger.lock();
        change(&mut ledger);
        let has_waiters = ledger.waiting() > 0;
        drop(ledger);
        if has_waiters {
            self.changed.notify_waiters();
        }
    }

    async fn take(&self, wish: Wish, is_patient: &AtomicBool) -> Result<()> {
        let mut verdict = self.ledger.lock().ask(wish);
        if verdict == Verdict::Wait {
            // The wait is boxed, so that a request that does not wait pays nothing for its size.
            verdict = Box::pin(self.wait_or_give_up(wish, is_patient)).await;
        }
        let error = match verdict {
            Verdict::Granted => return Ok(()),
            Verdict::NeverFits => {
                return Err(ErrorKind::FunctionFailed.because(format!(
                    "the request's functions and buffers need over {} MiB, which is all that a \
                     tenant has of this node's memory for functions: use fewer functions or a \
                     smaller stripe, or raise the node's function-budget",
                    self.ledger.lock().share_bytes() >> 20
                )));
            }
            Verdict::Wait => waited_too_long("memory for functions"),
            Verdict::GiveWay => {
                overloaded(None, "older runs need the memory for functions: try again".into())
            }
        };
        self.shed.fetch_add(1, Relaxed);
        Err(error)
    }

    async fn wait_or_give_up(&self, wish: Wish, is_patient: &AtomicBool) -> Verdict {
        let mut wait = pin!(self.wait(wish));
        tokio::select! {
            biased;
            verdict = &mut wait => return verdict,
            () = sleep(PATIENCE) => {}
        }
        if is_patient.load(Relaxed) { wait.await } else { Verdict::Wait }
    }

    async fn wait(&self, wish: Wish) -> Verdict {
        self.change(|ledger| ledger.begin_wait(wish));
        let _waiting = Waiting { pool: self, wish };
        loop {
            let changed = pin!(self.changed.notified());
            let verdict = self.ledger.lock().ask(wish);
            if verdict != Verdict::Wait {
                return verdict;
            }
            changed.await;
        }
    }
}

impl Memory {
    /// An account that nothing limits, for work in a user's own process.
    pub fn unlimited() -> Self {
        Pool::new(u64::MAX).open(Payer::CLUSTER)
    }

    /// Whose request it is.
    pub fn payer(&self) -> Payer {
        self.payer
    }

    /// Lifts the time limit from the request's waits, as its client can no longer ask again.
    pub fn wait_without_limit(&self) {
        self.is_patient.store(true, Relaxed);
    }

    /// A charge of no bytes, to be raised.
    pub fn nothing(&self) -> Charge {
        Charge { memory: self.clone(), bytes: 0 }
    }

    /// Waits for `bytes` of the budget.
    pub async fn take(&self, bytes: u64) -> Result<Charge> {
        let mut charge = self.nothing();
        charge.raise_to(bytes).await?;
        Ok(charge)
    }

    /// Counts a buffer that has been filled under another charge.
    pub async fn keep(&self, mut buffer: Vec<u8>) -> Result<Bytes> {
        if buffer.is_empty() {
            return Ok(Bytes::new());
        }
        if buffer.capacity() > 2 * buffer.len() {
            buffer = buffer.as_slice().to_vec();
        }
        let charge = self.take(buffer.capacity() as u64).await?;
        Ok(Bytes::from_owner(Counted { bytes: buffer.into(), _charge: charge }))
    }

    /// Puts `chunks` end to end.
    pub async fn join(&self, mut chunks: Vec<Bytes>) -> Result<Bytes> {
        chunks.retain(|chunk| !chunk.is_empty());
        if chunks.len() < 2 {
            return Ok(chunks.pop().unwrap_or_default());
        }
        let charge = self.take(chunks.iter().map(|chunk| chunk.len() as u64).sum()).await?;
        Ok(charge.cover(chunks.concat().into()))
    }
}

impl Charge {
    /// Waits until the charge is at least `bytes`.
    pub async fn raise_to(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.bytes {
            let Memory { pool, holder, is_patient, .. } = &self.memory;
            pool.take(Wish { holder: *holder, bytes: bytes - self.bytes }, is_patient).await?;
            self.bytes = bytes;
        }
        Ok(())
    }

    /// Gives back all that is over `bytes`.
    pub fn lower_to(&mut self, bytes: u64) {
        if bytes < self.bytes {
            let Memory { pool, holder, .. } = &self.memory;
            pool.change(|ledger| ledger.release(*holder, self.bytes - bytes));
            self.bytes = bytes;
        }
    }

    /// Keeps as much of the charge as `bytes` is long, until the last slice of them is dropped.
    pub fn cover(mut self, bytes: Bytes) -> Bytes {
        self.lower_to(bytes.len() as u64);
        Bytes::from_owner(Counted { bytes, _charge: self })
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.lower_to(0);
    }
}
