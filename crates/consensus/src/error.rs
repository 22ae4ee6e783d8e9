//! How a request is turned down, and how a member fails.

use std::fmt::Display;
use std::io;
use std::path::PathBuf;

use tokio::sync::watch;

/// Why a member did not start, or stopped.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The settings contradict each other.
    #[error("invalid consensus settings: {0}")]
    Config(String),
    /// Another process holds the directory.
    #[error("{} is in use by another process", .0.display())]
    Locked(PathBuf),
    /// The directory is unreadable, damaged, or of a newer format.
    #[error("cannot open {}: {cause}", dir.display())]
    Open {
        /// The member's directory.
        dir: PathBuf,
        /// What is wrong with it.
        cause: io::Error,
    },
    /// Storage or a command failed, and the member takes no further part until it is restarted.
    #[error("the member has stopped: {0}")]
    Stopped(String),
}

/// Why a proposal or a read barrier did not succeed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    /// This member does not lead. A proposal was certainly not applied.
    #[error("not the leader; the leader is {}", leader.as_deref().unwrap_or("unknown"))]
    NotLeader {
        /// The leader's address, if this member knows it.
        leader: Option<String>,
    },
    /// A proposal may or may not be applied.
    #[error("unavailable: {0}")]
    Unavailable(String),
    /// A change of the membership would do harm, and was not made.
    #[error("{0}")]
    Unsafe(String),
}

impl Refused {
    pub(crate) fn stopped() -> Self {
        Self::Unavailable("the member has stopped".into())
    }
}

/// The first fatal error of a member, which any of its parts may raise.
#[derive(Clone, Default)]
pub(crate) struct Fault(watch::Sender<Option<String>>);

impl Fault {
    pub fn raise(&self, cause: impl Display) {
        self.0.send_if_modified(|first| {
            if first.is_some() {
                return false;
            }
            tracing::error!(%cause, "the consensus member stops");
            *first = Some(cause.to_string());
            true
        });
    }

    pub async fn raised(&self) -> String {
        let mut receiver = self.0.subscribe();
        let first = receiver.wait_for(Option::is_some).await;
        first.ok().and_then(|cause| cause.clone()).unwrap_or_default()
    }

    pub fn cause(&self) -> Option<String> {
        self.0.borrow().clone()
    }

    /// Does `work`, but gives the fault's cause instead once there is one. That says more than the
    /// errors which follow from it, and `work` may be waiting for the part that has failed.
    pub async fn unless_raised<T>(&self, work: impl Future<Output = T>) -> Result<T, String> {
        tokio::select! {
            biased;
            cause = self.raised() => Err(cause),
            outcome = work => self.cause().map_or(Ok(outcome), Err),
        }
    }
}

pub(crate) fn invalid(what: impl Display) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

/// Runs `work` where it cannot hold up the async runtime.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    berth_world::blocking(work).await?
}
