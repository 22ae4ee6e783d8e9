//! Lets one caller open a session or lease for all that need it.

use berth_types::{Error, Result};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

/// A lock around opening, which remembers the last failure and its time.
#[derive(Default)]
pub struct Opening(Mutex<Option<(Instant, Error)>>);

/// One caller's turn to open.
pub struct Turn<'a>(MutexGuard<'a, Option<(Instant, Error)>>);

impl Opening {
    /// Waits for the callers before this one. If one of them fails meanwhile, so does this, with
    /// the same cause: otherwise each would sit through the timeouts of all before it.
    pub async fn turn(&self) -> Result<Turn<'_>> {
        let arrived = Instant::now();
        let last = self.0.lock().await;
        match &*last {
            Some((failed, error)) if *failed > arrived => Err(error.clone()),
            _ => Ok(Turn(last)),
        }
    }
}

impl Turn<'_> {
    /// Records how the opening went, for the callers that wait, and passes the outcome on.
    pub fn end<T>(&mut self, outcome: Result<T>) -> Result<T> {
        *self.0 = outcome.as_ref().err().map(|error| (Instant::now(), error.clone()));
        outcome
    }
}
