//! Finds the leading metadata server, and follows it when it changes.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout_at};

use crate::codec::{Decodable, decode, encode};
use crate::metadata::Request;
use crate::transport::Pool;
use crate::{Error, ErrorKind, Result};

const ATTEMPT_MIN: Duration = Duration::from_secs(1);
const PAUSE_MIN: Duration = Duration::from_millis(5);
const PAUSE_MAX: Duration = Duration::from_millis(200);

/// Pauses between attempts, each longer than the last, until a deadline.
#[derive(Debug)]
pub struct Backoff {
    patience: Duration,
    pause: Duration,
    deadline: Instant,
}

impl Backoff {
    /// Allows attempts for `patience` from now.
    pub fn new(patience: Duration) -> Self {
        const LONGEST: Duration = Duration::from_secs(365 * 86_400);
        Self { patience, pause: PAUSE_MIN, deadline: Instant::now() + patience.min(LONGEST) }
    }

    /// Allows its whole patience again, if the attempt that `error` ended had only queued for so long
    /// that its capability expired: the cluster is busy, not failing.
    pub fn forgive(&mut self, error: &Error, attempted: Instant) {
        if error.kind() == ErrorKind::Expired && attempted.elapsed() > PAUSE_MAX {
            *self = Self::new(self.patience);
        }
    }

    /// Waits for the next attempt, or gives `error` back when there is no time for one.
    pub async fn wait(&mut self, error: Error) -> Result<()> {
        if Instant::now() + self.pause >= self.deadline {
            return Err(error);
        }
        sleep(self.pause).await;
        self.pause = (self.pause * 2).min(PAUSE_MAX);
        Ok(())
    }
}

/// Calls whichever metadata server leads.
pub struct Leader {
    pool: Pool,
    endpoints: Vec<String>,
    current: Mutex<String>,
}

impl Leader {
    /// Starts from `endpoints`, of which there must be one at least.
    pub fn new(pool: Pool, endpoints: Vec<String>) -> Result<Self> {
        let first = endpoints.first().cloned();
        let first = first.ok_or_else(|| ErrorKind::Invalid.because("no endpoint is given"))?;
        endpoints.iter().try_for_each(|endpoint| crate::transport::check_address(endpoint))?;
        Ok(Self { pool, endpoints, current: Mutex::new(first) })
    }

    /// Waits until some endpoint accepts a connection. Each is tried at least once.
    pub async fn reach(&self, patience: Duration) -> Result<()> {
        let mut backoff = Backoff::new(patience);
        loop {
            let dials = self.endpoints.iter().map(|endpoint| {
                Box::pin(async move { self.pool.connection(endpoint, 0).await.map(|_| endpoint) })
            });
            match futures_util::future::select_ok(dials).await {
                Ok((endpoint, _)) => {
                    self.current.lock().clone_from(endpoint);
                    return Ok(());
                }
                Err(error) if error.kind() == ErrorKind::Unavailable => backoff.wait(error).await?,
                Err(error) => return Err(error),
            }
        }
    }

    /// Sends `request` once, to the first endpoint, whether or not that leads.
    pub async fn call_first<T: Decodable>(&self, request: &Request) -> Result<T> {
        decode(
            &self.pool.call(&self.endpoints[0], 0, encode(request).into(), Bytes::new()).await?.0,
        )
    }

    /// Sends `request` until a leader answers it or `patience` runs out.
    pub async fn call<T: Decodable>(&self, request: &Request, patience: Duration) -> Result<T> {
        let header = Bytes::from(encode(request));
        let mut backoff = Backoff::new(patience);
        let mut maybe_made = false;
        let failure = loop {
            let address = self.current.lock().clone();
            let attempt = self.pool.call(&address, 0, header.clone(), Bytes::new());
            // The last attempt gets a fair chance too, or its timeout would hide the real cause.
            let deadline = backoff.deadline.max(Instant::now() + ATTEMPT_MIN);
            let error = match timeout_at(deadline, attempt).await {
                Ok(Ok((answer, _))) => return decode(&answer),
                Ok(Err(error)) => error,
                Err(_) => ErrorKind::Disconnected.because(format!("{address} did not answer")),
            };
            match error.kind() {
                ErrorKind::Disconnected | ErrorKind::OutcomeUnknown => maybe_made = true,
                ErrorKind::NotLeader | ErrorKind::Unavailable => {}
                // The answer that the session remembered is out of reach.
                ErrorKind::SessionLost | ErrorKind::Unauthenticated if maybe_made => break error,
                _ => return Err(error),
            }
            self.move_on(&address, &error);
            if let Err(error) = backoff.wait(error).await {
                break error;
            }
        };
        Err(if maybe_made && matches!(request, Request::Change(..)) {
            let message = format!("the change may or may not have been made: {failure}");
            ErrorKind::OutcomeUnknown.because(message)
        } else {
            let message = format!("gave up after {patience:.0?}: {failure}");
            ErrorKind::Unavailable.because(message)
        })
    }

    fn move_on(&self, failed: &str, error: &Error) {
        let mut current = self.current.lock();
        if *current != failed {
            return;
        }
        if error.kind() == ErrorKind::NotLeader && error.leader.is_none() {
            // Behind a load balancer, only a new connection can reach another member.
            self.pool.forget(failed, 0);
        }
        *current = error.leader.clone().unwrap_or_else(|| {
            let count = self.endpoints.len();
            let next = match self.endpoints.iter().position(|endpoint| endpoint == failed) {
                Some(index) => index + 1,
                None => usize::from(crate::secret::random::<1>()[0]),
            };
            self.endpoints[next % count].clone()
        });
    }
}
