//! The seeded experiments on the scheduler and on placement, as tables and plots.

use std::path::Path;

use berth_slots::Mode;
use berth_slots::simulation::disk::interference;
use berth_slots::simulation::placement::{self, FIRST, Rule, SECOND, spread};

use crate::plot::{Chart, draw};

const SEEDS: u64 = 10;
const RULES: [(&str, Rule); 3] = [
    ("Berth", Rule::Charged),
    ("random", Rule::Random),
    ("new objects uncharged", Rule::Uncharged),
];

pub fn run(plots: &Path) {
    let runs = [("slotted", Mode::Spinning), ("unslotted", Mode::Unslotted)]
        .map(|(name, mode)| (name, [0, 1, 2, 3, 4].map(|writers| interference(mode, writers))));
    println!("| MB/s, reader and total | 0 writers | 1 | 2 | 3 | 4 |\n|---|---|---|---|---|---|");
    for (name, rates) in runs {
        let cells = rates.map(|(reader, total)| format!("{:.0}, {:.0}", reader / 1e6, total / 1e6));
        println!("| {name} | {} |", cells.join(" | "));
    }
    let chart = |title: &str, rate: fn((f64, f64)) -> f64| {
        let points = |rates: [_; 5]| {
            (0..).map(f64::from).zip(rates.map(|rates| rate(rates) / 1e6)).collect()
        };
        let lines = runs.iter().map(|(name, rates)| (*name, points(*rates))).collect();
        Chart { title: title.into(), axes: ["writers", "MB/s"], lines }
    };
    draw(
        &plots.join("hdd.svg"),
        &[chart("The reader", |rates| rates.0), chart("The whole disk", |rates| rates.1)],
    );

    println!(
        "\n| objects arrive | rule | spread at 5,000 | at 9,000 | runs with a disk overloaded |"
    );
    println!("|---|---|---|---|---|");
    let charts = [("one in 30 s", 30.0), ("in a burst", 0.0)].map(|(pace, interval)| {
        let mut lines = Vec::new();
        for (name, rule) in RULES {
            let mut runs: Vec<_> =
                (0..SEEDS).map(|seed| placement::run(rule, interval, seed)).collect();
            // An overloaded queue has no mean response time.
            runs.retain(|run| !run.concat().iter().any(|load| load.is_overloaded()));
            let overloaded = SEEDS as usize - runs.len();
            let ms = |objects: usize| {
                runs.iter().map(|run| spread(&run[objects - 1])).sum::<f64>() * 1e3
                    / runs.len() as f64
            };
            let cell = |objects| {
                if runs.is_empty() { "none".into() } else { format!("{:.1} ms", ms(objects)) }
            };
            println!(
                "| {pace} | {name} | {} | {} | {overloaded} of {SEEDS} |",
                cell(FIRST),
                cell(FIRST + SECOND)
            );
            let points =
                (50..=FIRST + SECOND).step_by(50).map(|objects| (objects as f64, ms(objects)));
            lines.extend((!runs.is_empty()).then(|| (name, points.collect())));
        }
        Chart {
            title: format!("Objects arrive {pace}"),
            axes: ["objects placed", "slowest less fastest disk, ms"],
            lines,
        }
    });
    draw(&plots.join("placement.svg"), &charts);
}
