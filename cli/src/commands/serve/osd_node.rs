//! `berth osd-node`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use berth_client::Tier;
use berth_engine::{IoBackend, Options};
use berth_osd_node::{Config, DiskConfig, default_function_budget};
use berth_runtime::Limits;
use clap::{Args, value_parser};

use crate::function::LimitFlags;
use crate::process::memory;
use crate::server::{self, Launch, Serving};
use crate::units;

#[derive(Args)]
#[command(mut_arg("listen", |flag| flag.default_value("0.0.0.0:7430").required(false)))]
#[command(mut_arg("http_listen", |flag| flag.default_value("0.0.0.0:7465").required(false)))]
#[command(mut_args(server::switches(&["overwrite", "replace_missing_disks", "unslotted"])))]
#[command(after_help = "\
Examples:
  berth osd-node --config .berth/osd-0/config.yaml
  berth osd-node --metadata m0:7410,m1:7410,m2:7410 --disk /dev/nvme1n1 --tier nvme \\
      --cluster-secret-file cluster --tls-cert tls.crt --tls-key tls.key --tls-ca ca.crt")]
pub struct OsdNode {
    /// The metadata servers. Required
    #[arg(long, value_name = "HOST:PORT,...", required = true, value_delimiter = ',')]
    #[arg(value_parser = server::address)]
    metadata: Vec<String>,
    /// The node's name. No two replicas of a piece share a node [default: the host's name]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// The node's zone. Replicas are spread over zones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// A block device, a file, or a directory to hold the file berth.disk; repeat for more. Add
    /// :tier=TIER or :size=SIZE for a disk's own. Required
    #[arg(long, value_name = "PATH", required = true, value_delimiter = ',')]
    #[arg(value_parser = disk_flag)]
    disk: Vec<DiskFlag>,
    /// How much of a new disk to use. A new file needs this [default: all of it]
    #[arg(long, value_name = "SIZE", value_parser = units::size)]
    disk_size: Option<u64>,
    /// The class of the disks: nvme, ssd or hdd
    #[arg(long, default_value = "ssd")]
    tier: Tier,
    /// What each disk reads or writes in a second, for reservations [default: it is measured]
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    disk_speed: Option<u64>,
    /// Each disk's small requests a second, with --disk-speed [default: nvme 50000, ssd 10000, hdd
    /// 100]
    #[arg(long, value_name = "N")]
    disk_iops: Option<u64>,
    /// Serve requests as they come, and keep no reservation: to measure what scheduling costs
    #[arg(long)]
    unslotted: bool,
    /// The block sizes of a new disk: up to three powers of two [default: 4Ki,64Ki,1Mi]
    #[arg(long, value_name = "SIZE,...", value_delimiter = ',', value_parser = block_size)]
    block_sizes: Vec<u32>,
    /// How disks are reached: io-uring, threads, or auto for io-uring where the host allows it
    #[arg(long, value_name = "BACKEND", default_value = "auto", value_parser = io_backend)]
    io: IoBackend,
    /// Format a disk that holds something else, and so destroy that
    #[arg(long)]
    overwrite: bool,
    /// Format a new disk where the cluster remembers one, though that may only be unmounted
    #[arg(long)]
    replace_missing_disks: bool,
    #[command(flatten)]
    serving: Serving,
    #[command(flatten)]
    limits: LimitFlags,
    /// The memory of all functions together [default: the container's limit, less what the node and
    /// its disks need]
    #[arg(long, value_name = "SIZE", value_parser = function_budget)]
    function_budget: Option<u64>,
    /// The reads through functions at once, and as many pieces in codecs. A tenant gets half, and a
    /// locker a quarter
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    function_runs: u16,
    /// The threads that functions share [default: half the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    function_threads: Option<u16>,
}

#[derive(Clone, Default)]
struct DiskFlag {
    path: PathBuf,
    tier: Option<Tier>,
    size_bytes: Option<u64>,
}

/// Reads the settings from the right, as devices' names have colons too.
fn disk_flag(mut text: &str) -> Result<DiskFlag> {
    let mut disk = DiskFlag::default();
    while let Some((rest, setting)) = text.rsplit_once(':') {
        match setting.split_once('=') {
            Some(("tier", tier)) => disk.tier = Some(tier.parse()?),
            Some(("size", size)) => disk.size_bytes = Some(units::size(size)?),
            Some((other, _)) if !other.contains('/') => {
                bail!("a disk takes :tier= and :size=, not :{other}=")
            }
            _ => break,
        }
        text = rest;
    }
    Ok(DiskFlag { path: text.into(), ..disk })
}

fn block_size(text: &str) -> Result<u32> {
    let bytes = u32::try_from(units::size(text)?).ok().filter(|bytes| bytes.is_power_of_two());
    bytes.with_context(|| format!("{text:?} is not a power of two, such as 4Ki or 1Mi"))
}

fn function_budget(text: &str) -> Result<u64> {
    let bytes = units::size(text)?;
    let least = Limits::BUDGET_MIN_BYTES;
    ensure!(bytes >= least, "functions need {}Mi at least", least >> 20);
    Ok(bytes)
}

fn io_backend(text: &str) -> Result<IoBackend> {
    Ok(match text.trim().to_ascii_lowercase().as_str() {
        "auto" => IoBackend::Auto,
        "io-uring" | "io_uring" => IoBackend::IoUring,
        "threads" => IoBackend::Threads,
        _ => bail!("{text:?} is not one of auto, io-uring, threads"),
    })
}

impl OsdNode {
    pub fn run(self) -> Result<()> {
        let Self {
            disk_size: size_bytes,
            io,
            overwrite,
            tier,
            disk_speed: bandwidth,
            disk_iops: iops,
            unslotted,
            ..
        } = self;
        let mut options = Options { size_bytes, io, overwrite, ..Options::default() };
        if !self.block_sizes.is_empty() {
            options.block_sizes = self.block_sizes;
        }
        let disk = |own: DiskFlag| DiskConfig {
            path: own.path,
            tier: own.tier.unwrap_or(tier),
            options: Options { size_bytes: own.size_bytes.or(size_bytes), ..options.clone() },
            bandwidth,
            iops,
            simulated: None,
        };
        let disks: Vec<_> = self.disk.into_iter().map(disk).collect();
        let node = self.node.filter(|node| !node.is_empty()).unwrap_or_else(server::host_name);
        let zone = self.zone.filter(|zone| !zone.is_empty());
        let mut functions = self.limits.limits();
        functions.runs = self.function_runs.into();
        functions.threads = self.function_threads.map_or(functions.threads, usize::from);
        self.serving.run(async |Launch { address, security, listener, lifecycle }| {
            functions.budget_bytes = self
                .function_budget
                .unwrap_or_else(|| default_function_budget(memory::limit_bytes(), disks.len()));
            let config = Config {
                node,
                zone,
                address,
                metadata: self.metadata,
                security,
                disks,
                replace_missing_disks: self.replace_missing_disks,
                unslotted,
                functions,
            };
            berth_osd_node::run(
                config,
                listener,
                lifecycle.registry,
                lifecycle.ready,
                lifecycle.stop,
            )
            .await
        })
    }
}
