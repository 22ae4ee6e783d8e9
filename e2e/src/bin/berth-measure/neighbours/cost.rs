//! What fairness costs a tenant that is alone: short rounds on this build and on another, in turn.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use berth_client::{LockerOptions, Permissions};
use berth_e2e::s3::Head;
use berth_e2e::{Cluster, Setup, built};
use clap::{Args, ValueEnum, value_parser};
use futures_util::future::try_join_all;
use serde_json::{Value, json};

use super::fault::Result;
use super::http::{S3, listing};
use super::tenant::{Tenant, new_name, random_bytes};
use super::testbed::create_tenant;
use super::victims::SMALL_BYTES;
use crate::load::{Load, Store, berth, succeed};
use crate::report::{count, row, titles};
use crate::verdict::{Verdict, show};
use crate::{block_on, median};

const ROUND_SECONDS: u32 = 1;
const LARGE_BYTES: u64 = 4 << 20;
/// The objects that S3 reads and lists: one full page.
const OBJECTS: usize = 1000;

#[derive(Args)]
pub struct Arguments {
    /// The `berth` binary to compare with
    baseline: PathBuf,
    /// Only these rows
    rows: Vec<Work>,
    /// How many times each build runs each row, for a second
    #[arg(long, default_value_t = 9, value_parser = value_parser!(u32).range(1..=1000))]
    rounds: u32,
    /// The percentage of the baseline's speed that each row must keep
    #[arg(long, default_value_t = 95.0)]
    at_least: f64,
    /// Give this build's locker a policy of four statements, to find what that costs too
    #[arg(long)]
    with_policy: bool,
    /// Run those rounds on this many pairs of new clusters, as two of one build differ by a few percent
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    pairs: u32,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Work {
    LoneWrite,
    Write,
    Read,
    LargeWrite,
    LargeRead,
    Put,
    Get,
    Head,
    List,
}

impl Work {
    fn title(self) -> String {
        let what = match self {
            Self::LoneWrite | Self::Write => "4 KiB write",
            Self::Read => "4 KiB read",
            Self::LargeWrite => "4 MiB write",
            Self::LargeRead => "4 MiB read",
            Self::Put => "S3 4 KiB PUT",
            Self::Get => "S3 4 KiB GET",
            Self::Head => "S3 HEAD",
            Self::List => "S3 listing of 1,000",
        };
        format!("{what}, {} at a time", self.clients())
    }

    fn clients(self) -> u32 {
        match self {
            Self::LoneWrite => 1,
            Self::List => 4,
            Self::LargeWrite | Self::LargeRead => 16,
            _ => 32,
        }
    }

    /// What `berth bench` does for it, unless it is S3's.
    fn native(self) -> Option<Load> {
        let (operation, size) = match self {
            Self::LoneWrite | Self::Write => ("write", SMALL_BYTES as u64),
            Self::Read => ("read", SMALL_BYTES as u64),
            Self::LargeWrite => ("write", LARGE_BYTES),
            Self::LargeRead => ("read", LARGE_BYTES),
            Self::Put | Self::Get | Self::Head | Self::List => return None,
        };
        Some(Load { operation, size, clients: self.clients() })
    }
}

pub fn run(
    Arguments { baseline, rows, rounds, at_least, with_policy, pairs }: &Arguments,
) -> Verdict {
    let baseline = baseline.canonicalize();
    let baseline = baseline.unwrap_or_else(|error| panic!("cannot find the baseline: {error}"));
    let works = if rows.is_empty() { Work::value_variants() } else { rows };
    let mut verdict = Verdict::default();
    let mut table = titles(&["work", "baseline", "this build", "kept (least to most)"]);
    for &work in works {
        let (mut old, mut new) = (Vec::new(), Vec::new());
        for _ in 0..*pairs {
            let mut sides = [&baseline, &built()].map(|program| Side::start(program, work));
            if *with_policy {
                block_on(sides[1].set_policy()).expect("the policy can be set");
            }
            for _ in 0..*rounds {
                // The builds take turns at going first, so that a drift favours neither.
                let first = (old.len() + sides[0].rates.len()) % 2;
                sides[first].run_round();
                sides[1 - first].run_round();
            }
            old.append(&mut sides[0].rates);
            new.append(&mut sides[1].rates);
        }
        let ratios = || new.iter().zip(&old).map(|(new, old)| 100.0 * new / old);
        let kept = median(ratios());
        let least = ratios().fold(f64::MAX, f64::min);
        let most = ratios().fold(0.0, f64::max);
        let kept = verdict.judge(&work.title(), format!("{kept:.1}%"), kept >= *at_least);
        let [old, new] = [old, new].map(|rates| format!("{}/s", count(median(rates))));
        let line = row(&[work.title(), old, new, format!("{kept} ({least:.0} to {most:.0})")]);
        println!("{}", table.push_mut(line));
    }
    println!();
    show("neighbours-cost", &table, rows.is_empty() && !with_policy);
    verdict
}

/// One build's cluster for one row, with an ordinary tenant.
struct Side {
    cluster: Cluster,
    tenant: Tenant,
    work: Work,
    /// The requests a second in each round so far.
    rates: Vec<f64>,
}

impl Side {
    fn start(program: &Path, work: Work) -> Self {
        let mut setup = Setup::new().program(program.into()).metadata(3).disk_size("4Gi");
        if work == Work::LargeWrite {
            // Each round's objects are deleted, and must be freed before the disks fill.
            setup = setup.env("BERTH_CAPABILITY_TTL", "2s");
        }
        let cluster = setup.start();
        let tenant = new_tenant(&cluster, 0);
        let side = Self { cluster, tenant, work, rates: Vec::new() };
        match work.native() {
            Some(load) => _ = side.bench(Load { operation: "write", ..load }),
            None => block_on(side.fill()).expect("the objects can be put"),
        }
        side
    }

    /// Each request is held against all of it, and none is denied.
    async fn set_policy(&self) -> Result {
        let bucket = format!("arn:aws:s3:::{}", self.tenant.bucket);
        let statement = |effect, action, names, condition: Value| {
            let mut statement = json!({
                "Effect": effect, "Principal": "*", "Action": action, "Resource": format!("{bucket}/{names}"),
            });
            if !condition.is_null() {
                statement["Condition"] = condition;
            }
            statement
        };
        let from_outside = json!({"NotIpAddress": {"aws:SourceIp": ["10.0.0.0/8", "127.0.0.0/8"]}});
        let statements = [
            statement("Allow", "s3:GetObject", "public/*", Value::Null),
            statement("Deny", "s3:*", "*", from_outside),
            statement("Deny", "s3:*", "*/private/*.key", Value::Null),
            statement("Deny", "s3:Delete*", "archive/*", Value::Null),
        ];
        let document = json!({"Version": "2012-10-17", "Statement": statements}).to_string();
        Ok(self.tenant.locker().await?.set_policy(Some(&document)).await?)
    }

    fn run_round(&mut self) {
        let rate = match self.work.native() {
            Some(load) => self.bench(load),
            None => block_on(self.call_s3()).expect("no request of a lone tenant fails"),
        };
        self.rates.push(rate);
        if self.work == Work::LargeWrite {
            berth(&self.cluster, &["locker", "delete", &self.tenant.bucket, "--force"]);
            self.tenant = new_tenant(&self.cluster, self.rates.len());
        }
    }

    /// Runs the build's own `berth bench`, so that its library is measured too.
    fn bench(&self, load: Load) -> f64 {
        let mut command = Store::command(&self.cluster, &self.tenant.bucket, load, ROUND_SECONDS);
        command.env("BERTH_ACCESS_KEY_ID", self.tenant.key.id());
        command.env("BERTH_SECRET_ACCESS_KEY", self.tenant.key.secret());
        self.cluster.parse(load, &succeed(&mut command)).expect("the report is JSON").ops_per_s
    }

    async fn fill(&self) -> Result {
        let bytes = &random_bytes(SMALL_BYTES);
        let clients = Work::Put.clients() as usize;
        let client = async |first| {
            let mut s3 = self.tenant.s3();
            for number in (first..OBJECTS).step_by(clients) {
                s3.call(Head::new("PUT", &self.tenant.path(&number.to_string())), bytes).await?;
            }
            Ok(())
        };
        try_join_all((0..clients).map(client)).await.map(drop)
    }

    async fn call_s3(&self) -> Result<f64> {
        let bytes = random_bytes(SMALL_BYTES);
        let started = Instant::now();
        let client = async |_| {
            let mut s3 = self.tenant.s3();
            let mut done = 0;
            while started.elapsed() < Duration::from_secs(ROUND_SECONDS.into()) {
                self.request(&mut s3, &bytes).await?;
                done += 1;
            }
            Result::Ok(done)
        };
        let done: u32 = try_join_all((0..self.work.clients()).map(client)).await?.iter().sum();
        Ok(f64::from(done) / started.elapsed().as_secs_f64())
    }

    async fn request(&self, s3: &mut S3, bytes: &[u8]) -> Result<usize> {
        let old_path = || self.tenant.path(&rand::random_range(..OBJECTS).to_string());
        match self.work {
            Work::Put => s3.call(Head::new("PUT", &self.tenant.path(&new_name())), bytes).await,
            Work::Head => s3.call(Head::new("HEAD", &old_path()), &[]).await,
            Work::List => s3.call(listing(&self.tenant.bucket_path()), &[]).await,
            _ => s3.call(Head::new("GET", &old_path()), &[]).await,
        }
    }
}

fn new_tenant(cluster: &Cluster, number: usize) -> Tenant {
    create_tenant(cluster, &format!("lone-{number}"), LockerOptions::new(), Permissions::all())
}
