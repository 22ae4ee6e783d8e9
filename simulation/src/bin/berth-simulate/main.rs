//! Runs the real metadata servers, osd-nodes and client on a simulated network, clock and disks.
//!
//!     berth-simulate SEED                 one run; BERTH_LOG=debug shows its faults and logs
//!     berth-simulate FIRST..END           a process for each seed, on all cores
//!     berth-simulate SEEDS SABOTAGE       with answer-before-sync, stale-read, free-live-piece or
//!                                         too-few-shards

mod cluster;
mod entropy;
mod faults;
mod meddling;
mod scenario;
mod volumes;
mod world;

use std::process::{Command, ExitCode};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use berth_world::Sabotage;

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let sabotage = match arguments.get(1).map(String::as_str) {
        None => Ok(None),
        Some("answer-before-sync") => Ok(Some(Sabotage::AnswerBeforeSync)),
        Some("stale-read") => Ok(Some(Sabotage::StaleRead)),
        Some("free-live-piece") => Ok(Some(Sabotage::FreeLivePiece)),
        Some("too-few-shards") => Ok(Some(Sabotage::TooFewShards)),
        Some(_) => Err(()),
    };
    let seeds: Result<Vec<u64>, _> =
        arguments.first().map_or("", String::as_str).split("..").map(str::parse).collect();
    let passed = match (seeds.as_deref(), sabotage) {
        (Ok([seed]), Ok(sabotage)) => run_seed(*seed, sabotage),
        (Ok([first, end]), Ok(_)) => run_seeds(*first, *end, &arguments[1..]),
        _ => {
            eprintln!(
                "usage: berth-simulate SEED|FIRST..END \
                 [answer-before-sync|stale-read|free-live-piece|too-few-shards]"
            );
            return ExitCode::from(2);
        }
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run_seed(seed: u64, sabotage: Option<Sabotage>) -> bool {
    entropy::seed(seed);
    // A panic in any task fails the run. Without the hook, tokio would catch it and go on.
    std::panic::set_hook(Box::new(move |panic| {
        println!("seed {seed} FAILED: {panic}");
        std::process::exit(1);
    }));
    if let Ok(level) = std::env::var("BERTH_LOG") {
        world::log(&level);
    }
    let outcome = scenario::run(seed, sabotage);
    match &outcome {
        Ok(summary) => println!("seed {seed} passed: {summary}"),
        Err(violation) => println!("seed {seed} FAILED: {violation}"),
    }
    outcome.is_ok()
}

/// Runs each seed in a process of its own, as libraries keep counters and generators for a whole
/// process.
fn run_seeds(first: u64, end: u64, rest: &[String]) -> bool {
    let next = AtomicU64::new(first);
    let failed = AtomicU64::new(0);
    let work = || {
        while let seed = next.fetch_add(1, Relaxed)
            && seed < end
        {
            let status = std::env::current_exe().and_then(|program| {
                Command::new(program).arg(seed.to_string()).args(rest).status()
            });
            failed.fetch_add(u64::from(!status.is_ok_and(|status| status.success())), Relaxed);
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| _ = scope.spawn(work));
    });
    println!("{} of {} seeds failed", failed.load(Relaxed), end.saturating_sub(first));
    failed.into_inner() == 0
}
