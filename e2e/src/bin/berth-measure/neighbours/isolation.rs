//! Holds Berth to its targets beside each load.

use std::thread;
use std::time::Duration;

use berth_client::{LockerOptions, Permissions, Reservation};
use berth_e2e::Server;

use super::Plan;
use super::flood::{Flood, Tally};
use super::loads::Load;
use super::memory::{chart_limit_bytes, highest_peak_bytes, reset_peak, show_peak};
use super::tenant::{Tenant, Way};
use super::testbed::{ROLES, Testbed, create_tenant, sum};
use super::victims::{Record, Reserved, SMALL_BYTES, Window, ask_status, put_alone, put_in_quiet};
use crate::load::MIB;
use crate::report::{count, row, titles};
use crate::verdict::{Verdict, show};

const FLOOR_BYTES_PER_S: u64 = 10_000_000;
const FLOOR_IOPS: u64 = 250;
/// The requests of a tenant with bandwidth are small enough that one more or less in a second is
/// under 3% of its floor.
const STRIPE_BYTES: usize = 256 << 10;

const SLOWDOWN_MAX: f64 = 5.0;
const P99_MAX_MS: f64 = 100.0;
const FLOOR_PART_MIN: f64 = 0.98;
/// A second is good if it has this part of the floor, and this part of all seconds must be good.
const GOOD_SECOND_MIN: f64 = 0.9;
const GOOD_SECONDS_MIN: f64 = 0.99;
const STATUS_MAX_MS: f64 = 1000.0;

/// The leader's count of the requests that it shed. The library retries those unseen.
const LEADER_SHED: &str = "berth_metadata_requests_shed_total";

const WAYS: [Way; 2] = [Way::S3, Way::Native];
const LONE: [&str; 2] = ["lone PUT by S3", "lone native put"];
const RESERVED: [&str; 4] = ["bandwidth by S3", "native bandwidth", "iops by S3", "native iops"];
const PEAKS: [&str; 3] = ["member", "osd-node", "gateway"];

/// The tenants that measure. The kinds take turns, as the reserved ones alone keep a core busy, and
/// so would be the lone ones' largest load.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Witnesses {
    Lone,
    Reserved,
}

pub fn run(plan: &Plan) -> Verdict {
    let mut verdict = Verdict::default();
    for witnesses in plan.witnesses() {
        let mut scene = Scene::start(plan, witnesses);
        let quiet = scene.lone.iter().zip(WAYS);
        let quiet = quiet.map(|(tenant, way)| put_in_quiet(tenant, way, plan.quiet_span()));
        let mut tables = Tables::new(witnesses, &quiet.collect::<Vec<_>>(), &mut verdict);
        for load in Load::all().filter(|load| plan.includes(*load)) {
            if !scene.testbed.settle() {
                tables.verdict.judge(&load.name(), "the cluster had not recovered".into(), false);
                drop(scene);
                scene = Scene::start(plan, witnesses);
            }
            tables.add(load, &scene.observe(load, plan));
        }
        tables.finish(plan);
    }
    verdict
}

/// The cluster, and the tenants that measure it.
struct Scene {
    testbed: Testbed,
    lone: Vec<Tenant>,
    reserved: Vec<Reserved>,
}

/// What happened beside one load.
struct Observed {
    lone: Vec<Record>,
    reserved: Vec<Record>,
    status: Record,
    tally: Tally,
    before: Counters,
    after: Counters,
    peak_bytes: [Option<u64>; 3],
    rejoin: Rejoin,
}

struct Counters {
    term: Option<f64>,
    leader_shed: f64,
    disk_bytes: f64,
    metadata_bytes: f64,
}

/// What became of an osd-node that was restarted under the load.
enum Rejoin {
    NotTried,
    After(Duration),
    Never,
}

impl Scene {
    fn start(plan: &Plan, witnesses: Witnesses) -> Self {
        let testbed = Testbed::start(plan);
        let tenant =
            |name, options| create_tenant(&testbed.cluster, name, options, Permissions::all());
        let with_bandwidth = |name, way| {
            let floor = FLOOR_BYTES_PER_S / plan.shrink;
            let options = LockerOptions::new()
                .stripe_bytes(STRIPE_BYTES as u64)
                .reservation(Some(Reservation::Bandwidth(floor)));
            let floor_per_s = floor as f64 / STRIPE_BYTES as f64;
            Reserved {
                tenant: tenant(name, options),
                way,
                request_bytes: STRIPE_BYTES,
                floor_per_s,
            }
        };
        let with_iops = |name, way| {
            let floor = FLOOR_IOPS / plan.shrink;
            let tenant = tenant(name, LockerOptions::new().iops(Some(floor)));
            Reserved { tenant, way, request_bytes: SMALL_BYTES, floor_per_s: floor as f64 }
        };
        if witnesses == Witnesses::Lone {
            let lone = ["lone-s3", "lone-native"].map(|name| tenant(name, LockerOptions::new()));
            return Self { testbed, lone: lone.into(), reserved: Vec::new() };
        }
        let reserved = vec![
            with_bandwidth("bandwidth-s3", Way::S3),
            with_bandwidth("bandwidth-native", Way::Native),
            with_iops("iops-s3", Way::S3),
            with_iops("iops-native", Way::Native),
        ];
        for tenant in &reserved {
            tenant.prepare().expect("a reserved tenant can write");
        }
        Self { testbed, lone: Vec::new(), reserved }
    }

    fn observe(&mut self, load: Load, plan: &Plan) -> Observed {
        self.testbed.servers().map(process_id).for_each(reset_peak);
        let flooder = match self.reserved.first() {
            // The public must not use up the reservation of the very locker that it reads.
            Some(reserved) if load == Load::AnonymousReads => reserved.tenant.clone(),
            _ => self.testbed.flooder(load),
        };
        let flood = Flood::prepare(load, flooder, plan.shrink);
        let before = self.counters();
        let window = &Window::default();
        let (lone, reserved, status, tally) = thread::scope(|scope| {
            let lone = self.lone.iter().zip(WAYS);
            let lone: Vec<_> = lone
                .map(|(tenant, way)| scope.spawn(move || put_alone(tenant, way, window)))
                .collect();
            let reserved: Vec<_> = self
                .reserved
                .iter()
                .map(|tenant| scope.spawn(|| tenant.use_floor(window)))
                .collect();
            let status = scope.spawn(|| ask_status(&self.testbed.cluster, window));
            window.open_during(|| flood.run(plan.span()));
            let tally = flood.tally();
            let records = |victims: Vec<_>| victims.into_iter().map(record_of).collect();
            (records(lone), records(reserved), record_of(status), tally)
        });
        let after = self.counters();
        let peak_bytes =
            self.testbed.roles().map(|servers| highest_peak_bytes(servers.iter().map(process_id)));
        let rejoin = if load.crowds_members() {
            self.testbed.restart_node().map_or(Rejoin::Never, Rejoin::After)
        } else {
            Rejoin::NotTried
        };
        Observed { lone, reserved, status, tally, before, after, peak_bytes, rejoin }
    }

    fn counters(&self) -> Counters {
        Counters {
            term: self.testbed.term(),
            leader_shed: sum(&self.testbed.cluster.metadata, LEADER_SHED),
            disk_bytes: self.testbed.disk_bytes(),
            metadata_bytes: self.testbed.metadata_bytes(),
        }
    }
}

fn process_id(server: &Server) -> u32 {
    server.process().id()
}

fn record_of(victim: thread::ScopedJoinHandle<'_, Record>) -> Record {
    victim.join().expect("a victim does not panic")
}

impl Observed {
    fn victims(&self) -> impl Iterator<Item = &Record> {
        self.lone.iter().chain(&self.reserved).chain([&self.status])
    }

    /// How much a disk and a metadata volume grew. The victims' bytes are taken from the first.
    fn growth(&self) -> String {
        let written: usize = self.victims().map(|record| record.written_bytes).sum();
        let disk = self.after.disk_bytes - self.before.disk_bytes - written as f64;
        let metadata = self.after.metadata_bytes - self.before.metadata_bytes;
        [disk, metadata].map(|bytes| format!("{} MiB", (bytes / MIB).round() as i64)).join(", ")
    }
}

/// The two tables, as they grow: what the victims met, and what the servers did.
struct Tables<'a> {
    witnesses: Witnesses,
    victims: Vec<String>,
    servers: Vec<String>,
    quiet_median_ms: Vec<f64>,
    /// Each reserved tenant's seconds, over all loads.
    floor_parts: [Vec<f64>; 4],
    verdict: &'a mut Verdict,
}

impl<'a> Tables<'a> {
    fn new(witnesses: Witnesses, quiet: &[Record], verdict: &'a mut Verdict) -> Self {
        let tenants = if witnesses == Witnesses::Lone { &LONE[..] } else { &RESERVED };
        let mut victims = titles(&[&["load"], tenants, &["errors"]].concat());
        let first = ["load", "its requests", "elections", "`berth status`"];
        let servers = titles(&[&first[..], &PEAKS, &["growth: disk, metadata"]].concat());
        let quiet_cell = |record: &Record| {
            let [median, p99, slowest] = [0.5, 0.99, 1.0].map(|rank| record.latency_ms(rank));
            format!("{median:.2} ms, {p99:.0} ms, {slowest:.0} ms")
        };
        println!("{}\n{}", victims[0], servers[0]);
        if let [s3, native] = quiet {
            println!(
                "{}",
                victims.push_mut(row(&["quiet", &quiet_cell(s3), &quiet_cell(native), "0"]))
            );
        }
        Self {
            witnesses,
            victims,
            servers,
            quiet_median_ms: quiet.iter().map(|record| record.latency_ms(0.5)).collect(),
            floor_parts: Default::default(),
            verdict,
        }
    }

    fn add(&mut self, load: Load, observed: &Observed) {
        let victims = self.victims_row(load, observed);
        let servers = self.servers_row(load, observed);
        println!("\n{victims}\n{servers}");
        observed.tally.examples.iter().for_each(|example| println!("  the load was {example}"));
        for fault in observed.victims().filter_map(|record| record.faults.first()) {
            println!("  a victim met: {fault}");
        }
        self.victims.push(victims);
        self.servers.push(servers);
    }

    fn victims_row(&mut self, load: Load, observed: &Observed) -> String {
        let mut judge = |what: &str, figure, is_met| {
            self.verdict.judge(&format!("{}, {what}", load.name()), figure, is_met)
        };
        let mut cells = vec![format!("`{}`", load.name())];
        for (index, record) in observed.lone.iter().enumerate() {
            let slowdown = record.latency_ms(0.5) / self.quiet_median_ms[index];
            let p99 = record.latency_ms(0.99);
            let median = judge(LONE[index], format!("{slowdown:.1}x"), slowdown <= SLOWDOWN_MAX);
            let p99 = judge(LONE[index], format!("{p99:.0} ms"), p99 < P99_MAX_MS);
            cells.push(format!("{median}, {p99}, {:.0} ms", record.latency_ms(1.0)));
        }
        for (index, record) in observed.reserved.iter().enumerate() {
            let parts = &record.floor_parts;
            let mean = parts.iter().sum::<f64>() / parts.len().max(1) as f64;
            let got = judge(RESERVED[index], percent(mean), mean >= FLOOR_PART_MIN);
            cells.push(format!("{got}, {}/{}", good_seconds(parts), parts.len()));
            self.floor_parts[index].extend(parts);
        }
        let errors: usize = observed.victims().map(|record| record.faults.len()).sum();
        cells.push(judge("the victims' errors", count(errors as f64), errors == 0));
        row(&cells)
    }

    fn servers_row(&mut self, load: Load, observed: &Observed) -> String {
        let mut judge = |what: &str, figure, is_met| {
            self.verdict.judge(&format!("{}, {what}", load.name()), figure, is_met)
        };
        let Observed { tally, before, after, .. } = observed;
        let mut did = judge("the load", tally.to_string(), load == Load::None || tally.has_run());
        if after.leader_shed > before.leader_shed {
            did += &format!("; the leader shed {}", count(after.leader_shed - before.leader_shed));
        }
        match observed.rejoin {
            Rejoin::NotTried => {}
            Rejoin::After(time) => did += &format!("; a node rejoined in {time:.1?}"),
            Rejoin::Never => {
                did += &format!("; {}", judge("a restart", "no node rejoined".into(), false));
            }
        }
        let elections = after.term.zip(before.term).map(|(after, before)| after - before);
        let status_ms = observed.status.latency_ms(1.0);
        let mut cells = vec![
            format!("`{}`", load.name()),
            did,
            judge("elections", elections.map_or("unknown".into(), count), elections == Some(0.0)),
            judge("berth status", format!("{status_ms:.0} ms"), status_ms <= STATUS_MAX_MS),
        ];
        for (index, peak_bytes) in observed.peak_bytes.into_iter().enumerate() {
            let fits = peak_bytes.is_some_and(|bytes| bytes <= chart_limit_bytes(ROLES[index]));
            cells.push(judge(PEAKS[index], show_peak(peak_bytes), fits));
        }
        let shows_growth = load.fills() || load == Load::None;
        cells.push(if shows_growth { observed.growth() } else { String::new() });
        row(&cells)
    }

    fn finish(mut self, plan: &Plan) {
        let name = match self.witnesses {
            Witnesses::Lone => "neighbours-lone",
            Witnesses::Reserved => {
                self.add_good_seconds();
                "neighbours-reserved"
            }
        };
        println!();
        show(name, &self.victims, plan.is_whole());
        // The servers are judged in both runs, and shown for the first.
        show(
            "neighbours-servers",
            &self.servers,
            plan.is_whole() && self.witnesses == Witnesses::Lone,
        );
    }

    fn add_good_seconds(&mut self) {
        let mut cells = vec!["good seconds in all".to_owned()];
        for (name, parts) in RESERVED.iter().zip(&self.floor_parts) {
            let good = good_seconds(parts);
            let is_met = good as f64 >= GOOD_SECONDS_MIN * parts.len() as f64;
            let subject = format!("good seconds, {name}");
            cells.push(self.verdict.judge(&subject, format!("{good}/{}", parts.len()), is_met));
        }
        cells.push(String::new());
        self.victims.push(row(&cells));
    }
}

fn good_seconds(floor_parts: &[f64]) -> usize {
    floor_parts.iter().filter(|part| **part >= GOOD_SECOND_MIN).count()
}

/// Rounds down, so that a miss never looks like its target.
fn percent(part: f64) -> String {
    format!("{}%", (part * 100.0).floor())
}
