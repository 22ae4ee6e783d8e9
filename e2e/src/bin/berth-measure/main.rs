//! Takes the figures of `docs/performance.md`, and prints them as its tables.
//!
//! Build in release first: `cargo build --release -p berth -p berth-e2e`. Clusters are made under
//! `TMPDIR`, one at a time. Ceph, the throttled disks and the limits on memory need root.

mod ceph;
mod engine;
mod erasure;
mod growth;
mod history;
mod layouts;
mod link;
mod load;
mod minio;
mod neighbours;
mod offload;
mod peers;
mod plot;
mod repair;
mod report;
mod reservations;
mod restart_memory;
mod restarts;
mod s3;
mod sandbox;
mod scale;
mod simulations;
mod slow_disk;
mod steady_writer;
mod surveys;
mod throttle;
mod tpch;
mod verdict;

use std::path::Path;
use std::process::ExitCode;

use reservations::Disks;

const USAGE: &str = "\
usage: berth-measure peers [SECONDS]    Berth, Ceph and fio in turn, natively and by S3, three rounds
       berth-measure engine             the engine alone, and a file for each object
       berth-measure growth [OBJECTS]   from 500,000 objects to 5 million
       berth-measure history            copies, snapshots, a clone and old versions; see its --help
       berth-measure s3 memory          64 uploads of 1 GiB at once; needs curl
       berth-measure s3 floods          a reservation beside floods of the gateway
       berth-measure scale              a 5 GiB pipe, a million objects
       berth-measure restarts           the stall when the leader is stopped, or killed
       berth-measure restart-memory [N] a member's memory as it restarts with 72,000 large records
       berth-measure appends            100,000 appends to one object
       berth-measure floods DISKS       a reservation beside floods; DISKS is dev or throttled
       berth-measure costs DISKS        what scheduling costs, a checkpoint, and limits
       berth-measure steady-writer [SECONDS]
                                        a reserved writer in plain berth dev, for two minutes
       berth-measure slow-disk [SECONDS]
                                        one disk of five turns slow, or its node keeps stalling
       berth-measure neighbours         what one tenant's loads do to the others; see its --help
       berth-measure repair             a throttled disk is replaced and rebuilt
       berth-measure erasure            4+2 against three replicas, and against MinIO; see its --help
       berth-measure surveys [OBJECTS]  a disk with up to 300,000 small pieces is lost
       berth-measure offload            filters at the disks and at the client, over 1 Gbit/s
       berth-measure layouts [ROUNDS]   scans and fetches of a table in each layout
       berth-measure tpch               Q6 against pyarrow; needs e2e/s3/requirements.txt
       berth-measure sandbox            what running a function costs
       berth-measure simulations        the modelled HDD, and placement

Most write their tables into docs/performance.md, and plots go to docs/plots, so run it from the top
of the checkout.";

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["peers"] => peers::run(10, plots()),
        ["peers", seconds] if let Ok(seconds @ 1..) = seconds.parse() => {
            peers::run(seconds, plots())
        }
        ["engine"] => engine::run(),
        ["growth"] => block_on(growth::run(5_000_000)),
        ["growth", objects] if let Ok(objects @ 500_000..) = objects.parse() => {
            block_on(growth::run(objects))
        }
        ["history", ..] => return history::run(&arguments),
        ["s3", "memory"] => s3::memory(),
        ["s3", "floods"] => s3::floods(),
        ["neighbours", ..] => return neighbours::run(&arguments),
        ["slow-disk"] => return verdict(block_on(slow_disk::run(20))),
        ["slow-disk", seconds] if let Ok(seconds @ 1..) = seconds.parse() => {
            return verdict(block_on(slow_disk::run(seconds)));
        }
        ["steady-writer"] => return verdict(steady_writer::run(120)),
        ["steady-writer", seconds] if let Ok(seconds @ 1..) = seconds.parse() => {
            return verdict(steady_writer::run(seconds));
        }
        ["erasure", ..] => return erasure::run(&arguments),
        ["repair"] => repair::run(),
        ["surveys"] => block_on(surveys::run(400_000)),
        ["surveys", objects] if let Ok(objects @ 400..) = objects.parse() => {
            block_on(surveys::run(objects))
        }
        ["restarts"] => block_on(restarts::run()),
        ["restart-memory"] => block_on(restart_memory::run(restart_memory::RECORDS)),
        ["restart-memory", records] if let Ok(records @ 1..) = records.parse() => {
            block_on(restart_memory::run(records))
        }
        ["scale"] => scale::run(),
        ["appends"] => block_on(scale::appends()),
        ["offload"] => offload::run(),
        [offload::INSIDE] => offload::inside(),
        ["layouts"] => layouts(9),
        ["layouts", rounds] if let Ok(rounds @ 1..) = rounds.parse() => layouts(rounds),
        ["tpch"] => tpch::run(),
        [tpch::INSIDE] => tpch::inside(),
        ["sandbox"] => sandbox::run(),
        ["floods", name] if let Some(disks) = disks(name) => {
            reservations::floods(disks, &plots().join(format!("floods-{name}.svg")))
        }
        ["costs", name] if let Some(disks) = disks(name) => reservations::costs(disks),
        ["simulations"] => simulations::run(plots()),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::from(2);
        }
    }
    ExitCode::SUCCESS
}

fn verdict(is_met: bool) -> ExitCode {
    if is_met {
        return ExitCode::SUCCESS;
    }
    eprintln!("a target was missed");
    ExitCode::FAILURE
}

fn layouts(rounds: usize) {
    let runtime = tokio::runtime::Runtime::new().expect("a runtime starts");
    runtime.block_on(layouts::run(rounds)).expect("the cluster answers");
}

fn disks(name: &str) -> Option<Disks> {
    match name {
        "dev" => Some(Disks::Dev),
        "throttled" => Some(Disks::Throttled),
        _ => None,
    }
}

fn plots() -> &'static Path {
    let plots = Path::new("docs/plots");
    assert!(plots.is_dir(), "there is no docs/plots here: run this from the top of the checkout");
    plots
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.expect("a runtime starts").block_on(work)
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
