//! The answer to a request, for which a task or a thread can wait.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use parking_lot::Mutex;

use crate::error::{Error, Result};

/// Does the waiting work of an engine that has no threads.
pub type Driver = Arc<dyn Fn() + Send + Sync>;

struct Mailbox<T> {
    answer: Option<Result<T>>,
    waker: Option<Waker>,
}

/// The answer to a request that has been queued. Dropping it does not cancel the request.
#[must_use = "a request has not succeeded until its answer says so"]
pub struct Pending<T> {
    mailbox: Arc<Mutex<Mailbox<T>>>,
    driver: Option<Driver>,
}

/// The engine's end of a [`Pending`].
pub struct Reply<T>(Option<Arc<Mutex<Mailbox<T>>>>);

pub fn channel<T>(driver: Option<Driver>) -> (Reply<T>, Pending<T>) {
    let mailbox = Arc::new(Mutex::new(Mailbox { answer: None, waker: None }));
    (Reply(Some(mailbox.clone())), Pending { mailbox, driver })
}

impl<T> Reply<T> {
    pub fn send(mut self, answer: Result<T>) {
        self.deliver(|| answer);
    }

    fn deliver(&mut self, answer: impl FnOnce() -> Result<T>) {
        let Some(mailbox) = self.0.take() else { return };
        let mut mailbox = mailbox.lock();
        mailbox.answer = Some(answer());
        let waker = mailbox.waker.take();
        drop(mailbox);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        self.deliver(|| Err(Error::Closed));
    }
}

impl<T> Pending<T> {
    /// Blocks the thread until the answer comes.
    pub fn wait(mut self) -> Result<T> {
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        loop {
            match Pin::new(&mut self).poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(answer) => return answer,
                Poll::Pending => thread::park(),
            }
        }
    }
}

impl<T> Future for Pending<T> {
    type Output = Result<T>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        if let Some(drive) = &self.driver {
            drive();
        }
        let mut mailbox = self.mailbox.lock();
        if let Some(answer) = mailbox.answer.take() {
            return Poll::Ready(answer);
        }
        mailbox.waker = Some(context.waker().clone());
        Poll::Pending
    }
}

impl<T> fmt::Debug for Pending<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Pending").finish_non_exhaustive()
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}
