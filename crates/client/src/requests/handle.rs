//! What a program holds of its requests.

use std::fmt;
use std::marker::PhantomData;

/// Names one request among those of all programs: 96 random bits and a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(super) u128);

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

/// A request's id, with the type of its result.
pub struct Request<T>(pub(super) RequestId, pub(super) PhantomData<fn() -> T>);

impl<T> Request<T> {
    /// Its id.
    pub fn id(self) -> RequestId {
        self.0
    }
}

impl<T> Clone for Request<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Request<T> {}

impl<T> fmt::Debug for Request<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Request({})", self.0)
    }
}

/// Requests that are polled, waited for, cancelled and retired together.
#[derive(Debug)]
pub struct RequestGroup<T>(pub(super) Vec<Request<T>>);

impl<T> RequestGroup<T> {
    /// An empty group.
    pub fn new() -> Self {
        Self(Vec::new())
    }

    /// Adds a request.
    pub fn push(&mut self, request: Request<T>) {
        self.0.push(request);
    }
}

impl<T> Default for RequestGroup<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> FromIterator<Request<T>> for RequestGroup<T> {
    fn from_iter<I: IntoIterator<Item = Request<T>>>(requests: I) -> Self {
        Self(requests.into_iter().collect())
    }
}

impl<T> AsRef<[Request<T>]> for RequestGroup<T> {
    fn as_ref(&self) -> &[Request<T>] {
        &self.0
    }
}

impl<T> AsRef<[Request<T>]> for Request<T> {
    fn as_ref(&self) -> &[Request<T>] {
        std::slice::from_ref(self)
    }
}

/// How far a request has come. A group is in the first of these states that any member is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum RequestState {
    /// Started, and will run to its end.
    Running,
    /// In its locker's queue.
    Waiting,
    /// Ended with an error.
    Failed,
    /// Cancelled before it started.
    Cancelled,
    /// Ended well.
    Succeeded,
}

impl RequestState {
    /// Whether it has ended, and can be retired.
    pub fn is_done(self) -> bool {
        !matches!(self, Self::Running | Self::Waiting)
    }
}

/// The sizes of the queues of [`Requests`](super::Requests).
#[derive(Clone, Copy, Debug)]
pub struct QueueLimits {
    pub(super) running: usize,
    pub(super) waiting_per_locker: usize,
}

impl QueueLimits {
    /// 32 requests running, and 1,024 waiting for each locker.
    pub fn new() -> Self {
        Self { running: 32, waiting_per_locker: 1024 }
    }

    /// How many requests run at once. A locker that has none running may always start one more.
    pub fn running(self, requests: usize) -> Self {
        Self { running: requests.max(1), ..self }
    }

    /// How many requests may wait in one locker's queue.
    pub fn waiting_per_locker(self, requests: usize) -> Self {
        Self { waiting_per_locker: requests.max(1), ..self }
    }
}

impl Default for QueueLimits {
    fn default() -> Self {
        Self::new()
    }
}
