//! What copies, snapshots, clones and old versions cost.
//!
//! `copies` copies one large object in each way, and `lockers` works on a locker of small ones.

mod copies;
mod lockers;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use berth_e2e::{Cluster, Setup};
use clap::{Parser, ValueEnum, value_parser};

use crate::report::{count, row, titles};
use crate::verdict::{Verdict, show};
use crate::{block_on, median};

const OBJECTS: u64 = 1_000_000;
const COPY_BYTES: u64 = 5 << 30;

/// Times copies, snapshots, a clone and listings, and fails if a target is missed. Only a run of all
/// parts with the default flags writes its table into docs/performance.md.
#[derive(Parser)]
#[command(bin_name = "berth-measure history")]
struct Plan {
    /// Only this part
    part: Option<Part>,
    /// The objects in the large locker. Its clone gets as many old versions and markers
    #[arg(long, default_value_t = OBJECTS, value_parser = value_parser!(u64).range(4000..))]
    objects: u64,
    /// The size of the object that is copied
    #[arg(long, default_value_t = COPY_BYTES, value_parser = berth_units::size)]
    copy_size: u64,
    /// How many metadata servers
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=5))]
    members: u16,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Copies,
    Lockers,
}

impl Plan {
    fn includes(&self, part: Part) -> bool {
        self.part.is_none_or(|only| only == part)
    }

    fn is_whole(&self) -> bool {
        self.part.is_none()
            && self.objects == OBJECTS
            && self.copy_size == COPY_BYTES
            && self.members == 1
    }

    /// Starts a cluster whose one disk has room for `bytes`.
    fn start(&self, bytes: u64) -> Cluster {
        let disk_size = format!("{}Mi", (bytes >> 20) + 1024);
        Setup::new().measuring().metadata(self.members).osds(1).disk_size(&disk_size).start()
    }
}

/// `arguments` start with this measurement's own name.
pub fn run(arguments: &[String]) -> ExitCode {
    let plan = Plan::parse_from(arguments);
    let mut figures = Figures { table: titles(&["", "figure"]), verdict: Verdict::default() };
    if plan.includes(Part::Copies) {
        block_on(copies::run(&plan, &mut figures)).expect("the cluster answers");
    }
    if plan.includes(Part::Lockers) {
        block_on(lockers::run(&plan, &mut figures)).expect("the cluster answers");
    }
    show("history", &figures.table, plan.is_whole());
    figures.verdict.announce()
}

/// The table so far, and the targets that it misses.
struct Figures {
    table: Vec<String>,
    verdict: Verdict,
}

impl Figures {
    /// Adds a figure that has no target.
    fn add(&mut self, subject: &str, figure: String) {
        eprintln!("{}", self.table.push_mut(row(&[subject, &figure])));
    }

    fn judge(&mut self, subject: &str, figure: String, is_met: bool) {
        let figure = self.verdict.judge(subject, figure, is_met);
        self.add(subject, figure);
    }

    /// Adds the space in use on the disks before and after some work, which must take none.
    fn judge_space(&mut self, work: &str, before: f64, after: f64) {
        let figure = format!("{} KiB, {} KiB", count(before / 1024.0), count(after / 1024.0));
        self.judge(&format!("used on the disk, before and after {work}"), figure, after <= before);
    }
}

/// The milliseconds that each of some calls took.
#[derive(Default)]
struct Times(Vec<f64>);

impl Times {
    async fn take<T>(&mut self, call: impl Future<Output = T>) -> T {
        let started = Instant::now();
        let outcome = call.await;
        self.0.push(started.elapsed().as_secs_f64() * 1e3);
        outcome
    }

    fn median(&self) -> f64 {
        median(self.0.iter().copied())
    }

    fn show(&self) -> String {
        let longest = self.0.iter().copied().fold(0.0, f64::max);
        format!("{:.1} ms (at most {longest:.1})", self.median())
    }
}

/// The space in use on the disk, once its osd-node has taken a new sample.
async fn disk_bytes(cluster: &Cluster) -> f64 {
    tokio::time::sleep(Duration::from_secs(3)).await;
    cluster.osds[0].metric("berth_disk_used_bytes").expect("an osd-node has metrics")
}
