//! Blocking calls run side by side on threads, for hosts that forbid io_uring.

use std::fs::File;
use std::io;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Span, Write, blocking};

const THREADS: usize = 8;
/// So few calls cost less on the caller's thread than the hand-offs would. A usual group commit
/// is two: its data and its onodes.
const IN_PLACE_MAX: usize = 2;

type Job = Box<dyn FnOnce() + Send>;

pub struct Pool {
    jobs: Option<mpsc::SyncSender<Job>>,
    threads: Vec<JoinHandle<()>>,
}

impl Pool {
    pub fn new() -> io::Result<Self> {
        let (jobs, waiting) = mpsc::sync_channel::<Job>(4 * THREADS);
        let waiting = Arc::new(Mutex::new(waiting));
        let spawn = |_| {
            let waiting = waiting.clone();
            let next = move || waiting.lock().recv().ok();
            let work = move || std::iter::from_fn(next).for_each(|job| job());
            thread::Builder::new().name("berth-io".into()).spawn(work)
        };
        Ok(Self { jobs: Some(jobs), threads: (0..THREADS).map(spawn).collect::<io::Result<_>>()? })
    }

    pub fn read(&self, file: &Arc<File>, spans: &[Span]) -> Vec<io::Result<Bytes>> {
        self.run(file, spans.to_vec(), blocking::read)
    }

    pub fn write(&self, file: &Arc<File>, writes: Vec<Write>) -> io::Result<()> {
        self.run(file, writes, |file, write| blocking::write(file, &write)).into_iter().collect()
    }

    fn run<T: Send + 'static, R: Send + 'static>(
        &self,
        file: &Arc<File>,
        calls: Vec<T>,
        call: fn(&File, T) -> io::Result<R>,
    ) -> Vec<io::Result<R>> {
        let Some(jobs) = self.jobs.as_ref().filter(|_| calls.len() > IN_PLACE_MAX) else {
            return calls.into_iter().map(|item| call(file, item)).collect();
        };
        let start = |item| {
            let file = file.clone();
            let (done, result) = mpsc::sync_channel(1);
            // A failure to send either way shows below, as a result that never comes.
            let _ = jobs.send(Box::new(move || drop(done.send(call(&file, item)))));
            result
        };
        let results: Vec<_> = calls.into_iter().map(start).collect();
        results.into_iter().map(|result| result.recv().map_err(io::Error::other)?).collect()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.jobs = None;
        for thread in self.threads.drain(..) {
            // A panic there has been reported to the caller that it failed.
            let _ = thread.join();
        }
    }
}
