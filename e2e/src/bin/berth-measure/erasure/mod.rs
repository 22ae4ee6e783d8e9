//! What erasure coding gains and costs: 4+2 against three replicas, and against MinIO.
//!
//! Each part has a cluster of its own, and adds its rows to one table. All but `s3` run on the
//! throttled disks of `testbed`.

mod flood;
mod reads;
mod repair;
mod s3;
mod table;
mod testbed;
mod traffic;
mod writes;

use std::process::ExitCode;
use std::time::Instant;

use berth_client::Erasure;
use clap::{Parser, ValueEnum, value_parser};

use self::table::Table;

const OBJECT_BYTES: u64 = 4 << 20;

/// Measures 4+2 on six osd-nodes of one disk each, and fails if a target is missed.
#[derive(Parser)]
#[command(bin_name = "berth-measure erasure")]
struct Plan {
    /// Only these parts
    parts: Vec<Part>,
    /// How long each load runs. A reservation is watched for twice as long
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=15))]
    seconds: u32,
    /// How many times writes, reads and s3 take their turns
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..=9))]
    rounds: u32,
    /// What each disk may read in a second, and may write, in MB
    #[arg(long, value_name = "MB", default_value_t = 25)]
    #[arg(value_parser = value_parser!(u64).range(5..=60))]
    disk_speed: u64,
    /// Write the table of all parts into docs/performance.md
    #[arg(long, conflicts_with = "parts")]
    publish: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    /// 4 MiB writes, against three replicas
    Writes,
    /// The bandwidth that can be reserved, against three replicas
    Reservable,
    /// 4 MiB reads with no, one and two disks down, against healthy replicas
    Reads,
    /// How many disks a 4 KiB range reads
    Ranges,
    /// A lost disk's rebuild, alone and beside a reservation
    Rebuild,
    /// A reservation beside a change from replicas to 4+2
    Conversion,
    /// 4 MiB PUTs and GETs, against MinIO
    S3,
    /// The osd-nodes' memory under writes, reads, degraded reads and a rebuild
    Flood,
}

impl Plan {
    fn disk_bytes_per_s(&self) -> u64 {
        self.disk_speed * 1_000_000
    }
}

fn scheme() -> Erasure {
    Erasure::new(4, 2).expect("4+2 is a scheme")
}

/// `arguments` start with this measurement's own name.
pub fn run(arguments: &[String]) -> ExitCode {
    let plan = Plan::parse_from(arguments);
    let parts = if plan.parts.is_empty() { Part::value_variants() } else { &plan.parts };
    let mut table = Table::default();
    for part in parts {
        let began = Instant::now();
        let measure = match part {
            Part::Writes => writes::speed,
            Part::Reservable => writes::reservable,
            Part::Reads => reads::speed,
            Part::Ranges => reads::ranges,
            Part::Rebuild => repair::rebuild,
            Part::Conversion => repair::conversion,
            Part::S3 => s3::beside_minio,
            Part::Flood => flood::run,
        };
        let peak_bytes = measure(&plan, &mut table);
        let name = part.to_possible_value().expect("every part has a name");
        table.add_memory(name.get_name(), peak_bytes);
        eprintln!("{} took {:.0?}", name.get_name(), began.elapsed());
    }
    table.finish(plan.publish)
}
