//! Keeps a fixed number of requests in flight, and times each.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use berth_client::{Error, ErrorKind};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use tokio::task::JoinSet;

/// Keeps a request that fails at once from spinning.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct Measured {
    /// The latencies of the requests that succeeded.
    pub latencies_us: Histogram<u64>,
    /// How many succeeded in each second, by when they ended.
    pub each_second: Vec<u64>,
    pub errors: u64,
    pub first_error: Option<Error>,
    /// The time until the last request ended.
    pub elapsed: Duration,
}

/// Runs `request` with a different number each time, until `time` is up or the space runs out. One
/// request goes first, untimed, to open connections and to fail early on a wrong locker or key.
pub async fn measure<F: Future<Output = Result<(), Error>> + Send>(
    clients: u16,
    time: Duration,
    request: impl Fn(u64) -> F + Send + Sync + 'static,
) -> Result<Measured> {
    request(0).await?;
    let latencies_us = Histogram::new(3)?;
    let measured = Measured {
        latencies_us,
        each_second: Vec::new(),
        errors: 0,
        first_error: None,
        elapsed: Duration::ZERO,
    };
    let shared = Arc::new((request, Mutex::new(measured)));
    let started = Instant::now();
    let mut running = JoinSet::new();
    for client in 1..=u64::from(clients) {
        let shared = shared.clone();
        running.spawn(async move {
            let (request, measured) = &*shared;
            for number in (client..).step_by(clients.into()) {
                let sent = started.elapsed();
                if sent >= time {
                    break;
                }
                let outcome = request(number).await;
                let kind = outcome.as_ref().err().map(Error::kind);
                measured.lock().note(outcome.map(|()| sent..started.elapsed()));
                match kind {
                    None => {}
                    Some(ErrorKind::NoSpace | ErrorKind::QuotaExceeded) => break,
                    Some(_) => tokio::time::sleep(PAUSE_AFTER_ERROR).await,
                }
            }
        });
    }
    running.join_all().await;
    Ok(Measured { elapsed: started.elapsed(), ..shared.1.lock().clone() })
}

impl Measured {
    fn note(&mut self, outcome: Result<Range<Duration>, Error>) {
        match outcome {
            Ok(Range { start, end }) => {
                // The histogram grows to hold any value.
                _ = self.latencies_us.record((end - start).as_micros() as u64);
                let second = end.as_secs() as usize;
                self.each_second.resize(self.each_second.len().max(second + 1), 0);
                self.each_second[second] += 1;
            }
            Err(error) => {
                self.errors += 1;
                self.first_error.get_or_insert(error);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_number_is_used_once_and_a_full_disk_ends_the_run() {
        let request = async |number| match number {
            ..=100 => Ok(()),
            _ => Err(ErrorKind::NoSpace.because("full")),
        };
        let measured = measure(4, Duration::MAX, request).await.unwrap();
        assert_eq!((measured.latencies_us.len(), measured.errors), (100, 4));
        assert_eq!(measured.first_error.unwrap().kind(), ErrorKind::NoSpace);
    }
}
