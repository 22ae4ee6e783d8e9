//! The servers' processes, which never outlive `berth dev`.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::select_all;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::plan::Server;
use crate::input::env_file::{NO_TLS, quote};
use crate::output::failure::tell;
use crate::process::parent;
use crate::process::signals::StopSignals;

const STOP_PATIENCE: Duration = Duration::from_secs(10);
const LOG_TAIL_BYTES: u64 = 8 << 10;
const LOG_TAIL_LINES: usize = 8;

#[derive(Default)]
pub struct Children(Vec<Running>);

struct Running {
    server: Server,
    child: Child,
    pid: String,
    /// Where this run's part of the log begins.
    log_start: u64,
}

/// A server whose process has ended.
pub struct Exited {
    pub name: String,
    pub status: String,
    pub log: String,
    /// The shell command that starts it again.
    pub command: String,
    log_start: u64,
}

impl Children {
    /// Must be called on the main thread: a child is killed when the thread that made it ends.
    pub fn start(&mut self, server: Server) -> Result<()> {
        let running = Running::spawn(server)?;
        let file = running.server.pid_file.clone();
        let line = format!("{}\n", running.pid);
        self.0.push(running);
        fs::write(&file, line).with_context(|| format!("cannot write {file}"))
    }

    /// Waits for a child to end, and for ever if none is left.
    pub async fn next_exit(&mut self) -> Exited {
        if self.0.is_empty() {
            return std::future::pending().await;
        }
        let waits = self.0.iter_mut().map(|running| Box::pin(running.child.wait()));
        let (status, index, _) = select_all(waits).await;
        let Running { server, log_start, .. } = &self.0.remove(index);
        Exited {
            name: server.name.clone(),
            status: status.map_or_else(|error| error.to_string(), |status| status.to_string()),
            log: server.log_file(),
            command: format!(
                "berth {} --config {}",
                server.subcommand,
                quote(&server.config_file())
            ),
            log_start: *log_start,
        }
    }

    /// Asks all to stop, and kills those that are left after a while or another signal.
    pub async fn stop(mut self, signals: &mut StopSignals) {
        for running in &self.0 {
            if let Some(pid) = running.child.id().and_then(|id| Pid::from_raw(id as i32)) {
                _ = kill_process(pid, Signal::TERM);
                _ = kill_process(pid, Signal::CONT);
            }
        }
        let all_ended = async {
            while !self.0.is_empty() {
                self.next_exit().await;
            }
        };
        tokio::select! {
            _ = tokio::time::timeout(STOP_PATIENCE, all_ended) => {}
            () = signals.repeated() => {}
        }
        for running in &mut self.0 {
            tell(format_args!("{} has not stopped, so it is killed", running.server.name));
            _ = running.child.kill().await;
        }
    }
}

impl Running {
    fn spawn(server: Server) -> Result<Self> {
        let spawn = || {
            let log = File::options().append(true).create(true).open(server.log_file())?;
            let log_start = log.metadata()?.len();
            let child = Command::new(std::env::current_exe()?)
                .args([server.subcommand, "--config", &server.config_file()])
                .env(parent::VARIABLE, std::process::id().to_string())
                // Clients read this too, so it may be left over from another cluster's `env`.
                .env_remove(NO_TLS)
                .stdin(Stdio::null())
                .stdout(log.try_clone()?)
                .stderr(log)
                // Ctrl-C then reaches `dev` alone, and each server gets one signal, not two.
                .process_group(0)
                .spawn()?;
            io::Result::Ok((child, log_start))
        };
        let (child, log_start) =
            spawn().with_context(|| format!("cannot start {}", server.name))?;
        let pid = child.id().unwrap_or_default().to_string();
        Ok(Self { server, child, pid, log_start })
    }
}

impl Drop for Running {
    /// Removes the pid file, because the id may be reused. It stays if whoever restarted the server
    /// has written another id there.
    fn drop(&mut self) {
        if fs::read_to_string(&self.server.pid_file).is_ok_and(|pid| pid.trim() == self.pid) {
            _ = fs::remove_file(&self.server.pid_file);
        }
    }
}

impl Exited {
    /// Copies the end of its log to stderr.
    pub fn show_log(&self) {
        let tail = self.log_tail().unwrap_or_default();
        let tail = String::from_utf8_lossy(&tail);
        let lines: Vec<_> = tail.lines().collect();
        for line in &lines[lines.len().saturating_sub(LOG_TAIL_LINES)..] {
            tell(format_args!("{} | {line}", self.name));
        }
    }

    fn log_tail(&self) -> io::Result<Vec<u8>> {
        let mut log = File::open(&self.log)?;
        let start = log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES).max(self.log_start);
        log.seek(SeekFrom::Start(start))?;
        let mut tail = Vec::new();
        log.take(LOG_TAIL_BYTES).read_to_end(&mut tail)?;
        Ok(tail)
    }
}
