//! Work that goes on beside its owner, and ends with it.

use std::pin::Pin;
use std::task::{Context, Poll};

use berth_fair::Meter;
use berth_types::{ErrorKind, Result};
use tokio::task::JoinHandle;

tokio::task_local! {
    static METER: Meter;
}

/// Charges `meter` for `work`, and for the tasks in which its reads and writes move their pieces.
pub fn metered<F: Future>(meter: Meter, work: F) -> impl Future<Output = F::Output> {
    meter.run(METER.scope(meter.clone(), work))
}

/// A spawned task that is aborted when dropped.
pub struct Task<T>(JoinHandle<Result<T>>);

impl<T: Send + 'static> Task<T> {
    pub fn spawn(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        match METER.try_with(Meter::clone) {
            Ok(meter) => Self(tokio::spawn(meter.run(work))),
            Err(_) => Self(tokio::spawn(work)),
        }
    }
}

impl<T> Future for Task<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.0).poll(context).map(|joined| {
            joined.unwrap_or_else(|error| Err(ErrorKind::Other.because(error.to_string())))
        })
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}
