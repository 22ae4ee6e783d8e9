//! A running `berth dev`, and the ways in.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use berth_client::{Client, Config};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::ports::PortBlock;
use crate::server::{read_log, spawn_logged};
use crate::{PATIENCE, Process, Server, Setup, berth_at, built, s3, until_blocking};

const S3_PORTS: [u16; 2] = [0, 1];
const METADATA_PORT: u16 = 10;
const METADATA_HTTP_PORT: u16 = 20;
const OSD_PORT: u16 = 30;
const OSD_HTTP_PORT: u16 = 65;
const LOG_TAIL_LINES: usize = 40;

/// A cluster, from [`Setup::start`]. Dropping it kills its processes and removes its files.
pub struct Cluster {
    /// The metadata servers.
    pub metadata: Vec<Server>,
    /// The osd-nodes.
    pub osds: Vec<Server>,
    /// The S3 gateway.
    pub gateways: Vec<Server>,
    dev: Option<Process>,
    variables: BTreeMap<String, String>,
    setup: Setup,
    // Dropped last, when no process uses them.
    ports: PortBlock,
    root: TempDir,
}

impl Cluster {
    pub(crate) fn start(setup: Setup) -> Self {
        let mut cluster = Self {
            metadata: Vec::new(),
            osds: Vec::new(),
            gateways: Vec::new(),
            dev: None,
            variables: BTreeMap::new(),
            setup,
            ports: PortBlock::reserve(),
            root: TempDir::with_prefix("berth-e2e-").expect("a temporary folder can be made"),
        };
        for (index, device) in cluster.setup.devices.iter().enumerate() {
            let dir = cluster.dir().join(format!("osd-{index}"));
            fs::create_dir_all(&dir).expect("a server's folder can be made");
            std::os::unix::fs::symlink(device, dir.join("berth.disk")).expect("a link can be made");
        }
        cluster.restart();
        cluster
    }

    /// The folder that `berth dev` keeps.
    pub fn dir(&self) -> PathBuf {
        self.scratch().join("cluster")
    }

    /// A folder for the caller's own files, in which [`cli`](Self::cli) runs.
    pub fn scratch(&self) -> &Path {
        self.root.path()
    }

    /// A variable that `berth dev` exports, such as `BERTH_ENDPOINT`.
    pub fn variable(&self, name: &str) -> Option<String> {
        self.variables.get(name).cloned()
    }

    /// The settings of the admin's client.
    pub fn config(&self) -> Config {
        Config::from_variables(|name| self.variable(name)).expect("the env file is complete")
    }

    /// A new client with the admin's key.
    pub async fn client(&self) -> Client {
        Client::connect(self.config()).await.expect("the admin connects")
    }

    /// A `berth` command with the admin's key.
    pub fn cli(&self, arguments: &[&str]) -> Command {
        let mut command = self.berth();
        command.args(arguments).envs(&self.variables).current_dir(self.scratch());
        command
    }

    /// The admin's settings for S3.
    pub fn s3_key(&self) -> s3::Key {
        let variable = |name| self.variable(name).expect("the env file is complete");
        s3::Key {
            id: variable("AWS_ACCESS_KEY_ID"),
            secret: variable("AWS_SECRET_ACCESS_KEY"),
            region: "us-east-1".into(),
        }
    }

    /// Has [`cli`](Self::cli) and [`restart`](Self::restart) run this build of `berth` from now on.
    pub fn set_program(&mut self, program: &Path) {
        self.setup.program = Some(program.into());
    }

    /// All that `berth dev` has printed in its latest run.
    pub fn dev_log(&self) -> String {
        read_log(&self.scratch().join("dev.log"))
    }

    /// Sends SIGKILL to every process at once, and waits for their ends.
    pub fn kill(&mut self) {
        let servers = self
            .metadata
            .iter()
            .chain(&self.osds)
            .chain(&self.gateways)
            .flat_map(|server| &server.process);
        servers.chain(&self.dev).for_each(|process| process.signal(Signal::KILL));
        self.metadata
            .iter_mut()
            .chain(&mut self.osds)
            .chain(&mut self.gateways)
            .for_each(Server::kill);
        self.dev = None;
    }

    /// Sends `signal` to `berth dev` alone, and waits for its end.
    pub fn stop(&mut self, signal: Signal) -> Option<ExitStatus> {
        let mut dev = self.dev.take()?;
        dev.signal(signal);
        dev.wait()
    }

    /// Kills whatever runs, and runs `berth dev` on the same folder until it is ready. Added
    /// osd-nodes are forgotten.
    pub fn restart(&mut self) {
        self.kill();
        let setup = &self.setup;
        let log = self.scratch().join("dev.log");
        let mut dev = self.command("dev");
        dev.arg("--dir").arg(self.dir()).args(["--disk-size", &setup.disk_size]);
        let counts = [("--osds", setup.osds), ("--metadata", setup.metadata)];
        for (flag, number) in [("--port", self.ports.first)].into_iter().chain(counts) {
            dev.arg(flag).arg(number.to_string());
        }
        dev.args((!setup.tls).then_some("--no-tls")).args(&setup.dev_flags);
        self.metadata = (0..setup.metadata).map(|index| self.metadata_server(index)).collect();
        self.osds = (0..setup.osds).map(|index| self.osd_node(index)).collect();
        self.gateways = vec![self.server("s3-gateway", "s3-gateway", S3_PORTS)];

        _ = fs::remove_file(&log);
        let dev = self.dev.insert(spawn_logged(&mut dev, &log));
        until_blocking("`berth dev` is ready", || {
            assert!(!dev.has_ended(), "`berth dev` has ended");
            read_log(&log).split(|c: char| !c.is_alphabetic()).any(|word| word == "ready")
        });
        let dir = self.dir();
        for server in self.metadata.iter_mut().chain(&mut self.osds).chain(&mut self.gateways) {
            let name = server.dir.file_name().unwrap_or_default().display();
            let id = read_log(&dir.join(format!("run/{name}.pid"))).trim().parse();
            server.process = Some(Process::adopt(id.expect("a pid file holds a number")));
        }
        self.variables = read_log(&dir.join("env")).lines().filter_map(export).collect();
    }

    /// The next osd-node by number, not yet started. It has the settings of the first, with its own
    /// name, ports and disk, and `flags` overrule them.
    pub fn add_osd(&mut self, flags: &[&str]) -> &mut Server {
        let index = self.osds.len() as u16;
        let mut server = self.osd_node(index);
        server.take_settings_of(&self.osds[0]);
        server
            .command
            .env("BERTH_NODE", format!("osd-{index}"))
            .env("BERTH_DISK", &server.dir)
            .args(flags);
        self.osds.push_mut(server)
    }

    /// The next metadata server by number, not yet started, with all so far as its peers.
    pub fn add_member(&mut self) -> &mut Server {
        let mut server = self.metadata_server(self.metadata.len() as u16);
        server.take_settings_of(&self.metadata[0]);
        let peers: Vec<_> = self.metadata.iter().chain([&server]).map(Server::address).collect();
        server
            .command
            .env("BERTH_PEERS", peers.join(","))
            .env("BERTH_DIR", server.dir.join("data"));
        self.metadata.push_mut(server)
    }

    /// The next gateway by number, not yet started.
    pub fn add_gateway(&mut self) -> &mut Server {
        let index = self.gateways.len() as u16;
        let ports = S3_PORTS.map(|port| port + 2 * index);
        let mut server = self.server("s3-gateway", &format!("s3-gateway-{index}"), ports);
        server.take_settings_of(&self.gateways[0]);
        self.gateways.push_mut(server)
    }

    fn berth(&self) -> Command {
        berth_at(&self.setup.program.clone().unwrap_or_else(built))
    }

    fn command(&self, subcommand: &str) -> Command {
        let mut command = self.berth();
        command.arg(subcommand).envs(self.setup.variables.clone()).current_dir(self.scratch());
        command
    }

    fn metadata_server(&self, index: u16) -> Server {
        let ports = [METADATA_PORT + index, METADATA_HTTP_PORT + index];
        self.server("metadata-server", &format!("metadata-{index}"), ports)
    }

    fn osd_node(&self, index: u16) -> Server {
        self.server("osd-node", &format!("osd-{index}"), [OSD_PORT + index, OSD_HTTP_PORT + index])
    }

    fn server(&self, subcommand: &str, name: &str, ports: [u16; 2]) -> Server {
        let dir = self.dir().join(name);
        let mut command = self.command(subcommand);
        command.arg("--config").arg(dir.join("config.yaml"));
        let [port, http_port] = ports.map(|offset| self.ports.first + offset);
        Server { dir, port, http_port, command, process: None, page_patience: PATIENCE }
    }
}

fn export(line: &str) -> Option<(String, String)> {
    let (name, value) = line.strip_prefix("export ")?.split_once('=')?;
    Some((name.to_owned(), value.trim_matches('\'').to_owned()))
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = self
                .metadata
                .iter()
                .chain(&self.osds)
                .chain(&self.gateways)
                .map(|server| server.dir.join("log"));
            for path in logs.chain([self.scratch().join("dev.log")]) {
                let log = read_log(&path);
                let skipped = log.lines().count().saturating_sub(LOG_TAIL_LINES);
                eprintln!("---- {}", path.display());
                log.lines().skip(skipped).for_each(|line| eprintln!("{line}"));
            }
        }
        self.kill();
    }
}
