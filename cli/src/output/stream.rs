//! Output that is written in place and in order: stdout, a FIFO or a device.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::{Context, Result};
use berth_client::Bytes;
use rustix::event::{PollFd, PollFlags, poll};

use super::failure::Quiet;
use crate::process::threads::unblock;

pub struct Stream {
    file: Arc<File>,
    name: String,
    is_stdout: bool,
}

impl Stream {
    /// Stdout without the standard library's buffer, which would search every byte for a line end.
    pub fn stdout() -> Result<Self> {
        let file = io::stdout().as_fd().try_clone_to_owned().context("cannot use stdout")?;
        Ok(Self { file: Arc::new(file.into()), name: "stdout".into(), is_stdout: true })
    }

    pub fn new(file: File, name: String) -> Self {
        Self { file: Arc::new(file), name, is_stdout: false }
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn is_stdout(&self) -> bool {
        self.is_stdout
    }

    pub fn is_terminal(&self) -> bool {
        self.file.is_terminal()
    }

    pub async fn write(&self, bytes: Bytes) -> Result<()> {
        let file = self.file.clone();
        match unblock(move || write_all(&file, &bytes)).await {
            Err(error) if self.is_stdout && error.kind() == io::ErrorKind::BrokenPipe => {
                Err(Quiet::ClosedPipe.into())
            }
            written => written.with_context(|| format!("cannot write to {}", self.name)),
        }
    }
}

fn write_all(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match file.write(bytes) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            // Another program that shares the pipe or terminal may have made it non-blocking.
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                _ = poll(&mut [PollFd::new(file, PollFlags::OUT)], None);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
