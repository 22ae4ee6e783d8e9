//! Lets one caller open a session or lease for all that need it.

use berth_types::{Error, Result};
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::Instant;

/// Holds the last failure, and its time.
#[derive(Default)]
pub struct Opening(Mutex<Option<(Instant, Error)>>);

pub struct Turn<'a>(MutexGuard<'a, Option<(Instant, Error)>>);

impl Opening {
    /// Waits for the callers before this one. If one of them fails meanwhile, so does this, with
    /// the same cause: otherwise each would sit through the timeouts of all before it.
    pub async fn turn(&self) -> Result<Turn<'_>> {
        let came = Instant::now();
        let last = self.0.lock().await;
        match &*last {
            Some((failed, error)) if *failed > came => Err(error.clone()),
            _ => Ok(Turn(last)),
        }
    }
}

impl Turn<'_> {
    pub fn end<T>(&mut self, outcome: Result<T>) -> Result<T> {
        *self.0 = outcome.as_ref().err().map(|error| (Instant::now(), error.clone()));
        outcome
    }
}
