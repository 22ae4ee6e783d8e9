//! Many reads or writes by one system call, through io_uring.

#![allow(unsafe_code, reason = "the kernel uses buffers after the call that names them returns")]

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;

use berth_buffer::AlignedBuf;
use bytes::Bytes;
use io_uring::types::Fd;
use io_uring::{IoUring, Probe, opcode, squeue};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::{Span, Write, blocking};

const RING_ENTRIES: usize = 128;
/// The kernel first tries an operation without blocking. One that the device must split fails
/// that try, after a blkio throttle has counted it, and so would be counted twice.
const TRIED_INLINE_MAX_BYTES: usize = 256 << 10;

/// Idle rings. A caller has one to itself until all of its operations are complete.
pub struct Rings(Mutex<Vec<IoUring>>);

impl Rings {
    /// Fails where the kernel lacks io_uring or a sandbox forbids it.
    pub fn new() -> io::Result<Self> {
        let ring = new_ring()?;
        let mut probe = Probe::new();
        ring.submitter().register_probe(&mut probe)?;
        ring.submit()?;
        if !probe.is_supported(opcode::Read::CODE) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(Self(Mutex::new(vec![ring])))
    }

    pub fn read(&self, file: &File, spans: &[Span]) -> Vec<io::Result<Bytes>> {
        let mut buffers: Vec<_> = spans.iter().map(|span| AlignedBuf::new(span.len)).collect();
        let entry = |(span, buffer): (&Span, &mut AlignedBuf)| {
            opcode::Read::new(Fd(file.as_raw_fd()), buffer.as_mut_ptr(), span.len as u32)
                .offset(span.offset)
                .build()
                .flags(flags(span.len))
        };
        let entries = spans.iter().zip(&mut buffers).map(entry).collect();
        // SAFETY: each entry names a buffer of its length. The buffers are not touched until
        // `run` succeeds, and are leaked if it fails.
        let Ok(results) = (unsafe { self.run(entries) }) else {
            std::mem::forget(buffers);
            return spans.iter().map(|&span| blocking::read(file, span)).collect();
        };
        let finish = |((&span, buffer), result): ((&Span, AlignedBuf), i32)| {
            if is_whole(result, span.len)? {
                Ok(buffer.freeze())
            } else {
                blocking::read(file, span)
            }
        };
        spans.iter().zip(buffers).zip(results).map(finish).collect()
    }

    pub fn write(&self, file: &File, writes: Vec<Write>) -> io::Result<()> {
        let slices: Vec<Vec<IoSlice>> = (writes.iter())
            .map(|write| write.parts.iter().map(|part| IoSlice::new(part)).collect())
            .collect();
        let entry = |(write, slices): (&Write, &Vec<IoSlice>)| {
            opcode::Writev::new(Fd(file.as_raw_fd()), slices.as_ptr().cast(), slices.len() as u32)
                .offset(write.offset)
                .build()
                .flags(flags(write.len_bytes()))
        };
        let entries = writes.iter().zip(&slices).map(entry).collect();
        // SAFETY: an `IoSlice` has the layout of an `iovec`. The slices and the bytes that they
        // name live until `run` succeeds, and are leaked if it fails.
        let results = match unsafe { self.run(entries) } {
            Ok(results) => results,
            Err(error) => {
                std::mem::forget(slices);
                std::mem::forget(writes);
                return Err(error);
            }
        };
        for (write, result) in writes.iter().zip(results) {
            if !is_whole(result, write.len_bytes())? {
                blocking::write(file, write)?;
            }
        }
        Ok(())
    }

    /// Runs operations to completion, and returns the result of each.
    ///
    /// # Safety
    ///
    /// The memory that the entries name must stay valid until this returns `Ok`, or for ever.
    unsafe fn run(&self, entries: Vec<squeue::Entry>) -> io::Result<Vec<i32>> {
        // An operation that is never submitted is left to the blocking call.
        let mut results = vec![-Errno::AGAIN.raw_os_error(); entries.len()];
        let idle = self.0.lock().pop();
        let Some(mut ring) = idle.or_else(|| new_ring().ok()) else { return Ok(results) };
        let mut entries = entries.into_iter().zip(0..).peekable();
        while entries.peek().is_some() {
            let mut in_flight = 0;
            for (entry, position) in entries.by_ref().take(RING_ENTRIES) {
                // SAFETY: the caller keeps the memory valid.
                unsafe { ring.submission().push(&entry.user_data(position)) }
                    .map_err(io::Error::other)?;
                in_flight += 1;
            }
            while in_flight > 0 {
                match ring.submit_and_wait(in_flight) {
                    Err(error) if !is_transient(&error) => return Err(error),
                    _ => {}
                }
                for completion in ring.completion() {
                    results[completion.user_data() as usize] = completion.result();
                    in_flight -= 1;
                }
            }
        }
        self.0.lock().push(ring);
        Ok(results)
    }
}

fn flags(len: usize) -> squeue::Flags {
    if len > TRIED_INLINE_MAX_BYTES { squeue::Flags::ASYNC } else { squeue::Flags::empty() }
}

fn new_ring() -> io::Result<IoUring> {
    // The submitter always waits for its completions, so they need not interrupt it. Kernels
    // before 5.19 do not know the flag.
    let quiet = IoUring::builder().setup_coop_taskrun().build(RING_ENTRIES as u32);
    quiet.or_else(|_| IoUring::new(RING_ENTRIES as u32))
}

/// Whether an operation moved all of its `len` bytes; if not, it may be repeated.
fn is_whole(result: i32, len: usize) -> io::Result<bool> {
    match usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)) {
        Ok(moved) => Ok(moved == len),
        Err(error) if is_transient(&error) => Ok(false),
        Err(error) => Err(error),
    }
}

fn is_transient(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::INTR | Errno::AGAIN))
}
