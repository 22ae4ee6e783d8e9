//! A process that this program started, itself or through `berth dev`.

use std::os::fd::OwnedFd;
use std::process::{Child, ChildStdin, ChildStdout, Command, ExitStatus};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{
    Pid, PidfdFlags, Resource, Rlimit, Signal, getrlimit, pidfd_open, pidfd_send_signal, setrlimit,
};

use crate::until_blocking;

/// A process, which is killed when this is dropped. Signals go through a pidfd, so that none can
/// reach another process that has inherited its id.
pub struct Process {
    id: u32,
    handle: OwnedFd,
    child: Option<Child>,
}

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let mut process = Self::adopt(child.id());
        process.child = Some(child);
        process
    }

    pub(crate) fn adopt(id: u32) -> Self {
        let pid = Pid::from_raw(id as i32).expect("a process id is positive");
        let handle = pidfd_open(pid, PidfdFlags::empty())
            .unwrap_or_else(|error| panic!("cannot watch process {id}: {error}"));
        Self { id, handle, child: None }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.id
    }

    /// Its input, once, if that is a pipe.
    pub fn stdin(&mut self) -> Option<ChildStdin> {
        self.child.as_mut()?.stdin.take()
    }

    /// Its output, once, if that is a pipe.
    pub fn stdout(&mut self) -> Option<ChildStdout> {
        self.child.as_mut()?.stdout.take()
    }

    /// Sends `signal`, unless it has ended.
    pub fn signal(&self, signal: Signal) {
        _ = pidfd_send_signal(&self.handle, signal);
    }

    /// Whether its last thread is gone.
    pub fn has_ended(&self) -> bool {
        let mut handles = [PollFd::new(&self.handle, PollFlags::IN)];
        poll(&mut handles, Some(&Timespec::default())) == Ok(1)
    }

    /// Waits for its end. Only a direct child has a status.
    pub fn wait(&mut self) -> Option<ExitStatus> {
        until_blocking(&format!("process {} ends", self.id), || self.has_ended());
        self.child.as_mut()?.wait().ok()
    }

    /// Sends SIGKILL, and waits for its end.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// The most memory that it has had resident. It must still be running.
    pub fn peak_resident_bytes(&self) -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id));
        let status = status.unwrap_or_default();
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
        let kib = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        kib.unwrap_or_else(|| panic!("process {} has ended", self.id)) << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Lets this process open as many files as the system allows it.
pub fn allow_many_files() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })
        .expect("a process may raise its limit on files to the hard one");
}
