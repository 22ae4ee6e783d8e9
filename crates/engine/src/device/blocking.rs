//! One read or write by a blocking system call.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;

use berth_buffer::AlignedBuf;
use bytes::Bytes;
use rustix::io::Errno;

use super::{Span, Write};

pub fn read(file: &File, span: Span) -> io::Result<Bytes> {
    let mut buffer = AlignedBuf::new(span.len);
    file.read_exact_at(&mut buffer, span.offset)?;
    Ok(buffer.freeze())
}

pub fn write(file: &File, write: &Write) -> io::Result<()> {
    let mut slices: Vec<IoSlice> = write.parts.iter().map(|part| IoSlice::new(part)).collect();
    let mut rest = &mut slices[..];
    let mut offset = write.offset;
    while !rest.is_empty() {
        match rustix::io::pwritev(file, rest, offset) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => {
                IoSlice::advance_slices(&mut rest, written);
                offset += written as u64;
            }
            Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}
