//! One server of a cluster.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use rustix::process::Signal;

use crate::{Process, berth_at, built, http, until_blocking};

/// A metadata server, an osd-node or a gateway.
pub struct Server {
    pub(crate) dir: PathBuf,
    pub(crate) port: u16,
    pub(crate) http_port: u16,
    /// Starts it without `berth dev`.
    pub(crate) command: Command,
    pub(crate) process: Option<Process>,
    pub(crate) page_patience: Duration,
}

impl Server {
    /// The folder with its settings, log and data.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Its `host:port`.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// The `host:port` of its HTTP pages.
    pub fn http_address(&self) -> String {
        format!("127.0.0.1:{}", self.http_port)
    }

    /// Sets a variable for its next start.
    pub fn set(&mut self, name: &str, value: &str) {
        self.command.env(name, value);
    }

    /// Has its next start run this build of `berth`.
    pub fn set_program(&mut self, program: &Path) {
        let mut command = berth_at(program);
        let variables = self.command.get_envs().filter_map(|(name, value)| Some((name, value?)));
        command.args(self.command.get_args()).envs(variables);
        command.current_dir(self.command.get_current_dir().unwrap_or(&self.dir));
        self.command = command;
        if program != built() {
            self.drop_unreleased_settings();
        }
    }

    /// This build's `berth dev` writes settings that the released build would refuse.
    fn drop_unreleased_settings(&self) {
        const UNRELEASED: [&str; 2] = ["audit-log:", "master-keys-file:"];
        let file = self.dir.join("config.yaml");
        let Ok(settings) = fs::read_to_string(&file) else { return };
        let is_released = |line: &&str| !UNRELEASED.iter().any(|name| line.starts_with(name));
        let released: String = settings.split_inclusive('\n').filter(is_released).collect();
        fs::write(file, released).expect("settings can be written");
    }

    /// Copies another server's settings, and overrules the ports in them.
    pub(crate) fn take_settings_of(&mut self, other: &Self) {
        fs::create_dir_all(&self.dir).expect("a server's folder can be made");
        let [theirs, own] = [other, self].map(|server| server.dir.join("config.yaml"));
        fs::copy(theirs, own).expect("settings can be copied");
        let address = self.address();
        let http = self.http_address();
        self.command.envs([
            ("BERTH_LISTEN", &address),
            ("BERTH_ADVERTISE", &address),
            ("BERTH_HTTP_LISTEN", &http),
        ]);
    }

    /// Its latest process.
    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the server has been started")
    }

    /// Sends SIGKILL, and waits for its end.
    pub fn kill(&mut self) {
        self.process.as_mut().map(Process::kill);
    }

    /// Sends SIGTERM, and waits for its end.
    pub fn stop(&mut self) -> Option<ExitStatus> {
        self.process().signal(Signal::TERM);
        self.wait()
    }

    /// Waits for its end. A server that `berth dev` started has no status.
    pub fn wait(&mut self) -> Option<ExitStatus> {
        self.process.as_mut()?.wait()
    }

    /// Starts it, after killing it if it runs, and does not wait.
    pub fn spawn(&mut self) {
        self.kill();
        self.process = Some(spawn_logged(&mut self.command, &self.dir.join("log")));
    }

    /// As [`spawn`](Self::spawn), and waits until it is ready.
    pub fn start(&mut self) {
        self.spawn();
        self.wait_until_ready();
    }

    /// Waits until `/readyz` says yes.
    pub fn wait_until_ready(&self) {
        until_blocking(&format!("{} is ready", self.dir.display()), || {
            assert!(!self.process().has_ended(), "{} has ended", self.dir.display());
            self.page("/readyz").is_some_and(|(status, _)| status == 200)
        });
    }

    /// The status and body of one of its HTTP pages, or `None` if it does not answer.
    pub fn page(&self, path: &str) -> Option<(u16, String)> {
        http::get(self.http_port, path, self.page_patience)
    }

    /// How long its pages may take from now on, in place of [`PATIENCE`](crate::PATIENCE).
    pub fn set_page_patience(&mut self, patience: Duration) {
        self.page_patience = patience;
    }

    /// The sum of the samples on `/metrics` that start with `series`, if there are any.
    pub fn metric(&self, series: &str) -> Option<f64> {
        let (_, page) = self.page("/metrics")?;
        let samples = page.lines().filter(|line| line.starts_with(series));
        samples.filter_map(|line| line.rsplit(' ').next()?.parse().ok()).reduce(|a, b| a + b)
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        read_log(&self.dir.join("log"))
    }
}

pub(crate) fn spawn_logged(command: &mut Command, log: &Path) -> Process {
    let open = || File::options().create(true).append(true).open(log).expect("a log opens");
    Process::spawn(command.stdout(open()).stderr(open()))
}

pub(crate) fn read_log(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
