//! The rows that the parts measure, each against its target.

use std::process::ExitCode;

use crate::median;
use crate::report::{row, titles};
use crate::verdict::{Verdict, show};

const MEMORY_MAX_BYTES: u64 = 128 << 20;

/// The most memory that each osd-node of a cluster has had resident.
pub type PeakBytes = Vec<u64>;

#[derive(Default)]
pub struct Table {
    rows: Vec<String>,
    /// They go below the others.
    memory_rows: Vec<String>,
    verdict: Verdict,
}

/// One row.
pub struct Finding<'a> {
    pub subject: &'a str,
    pub coded: String,
    pub against: String,
    pub result: String,
    pub target: String,
    pub is_met: bool,
}

/// The bytes a second of 4+2 and of what it is compared with, in each round.
pub struct Rates<'a> {
    pub coded: &'a [f64],
    pub other: &'a [f64],
    pub other_name: &'a str,
}

impl Table {
    pub fn add(&mut self, finding: Finding) {
        let line = self.judge(finding);
        self.rows.push(line);
    }

    /// Adds the median of the rounds' ratios, which must reach `target` if there is one.
    pub fn add_ratio(&mut self, subject: &str, rates: Rates, target: Option<f64>) {
        let ratios = || rates.coded.iter().zip(rates.other).map(|(coded, other)| coded / other);
        let middle = median(ratios());
        let mut result = format!("{middle:.2}x");
        if rates.coded.len() > 1 {
            let least = ratios().fold(f64::MAX, f64::min);
            let most = ratios().fold(0.0, f64::max);
            result += &format!(" ({least:.2} to {most:.2})");
        }
        let show_median = |rates: &[f64]| show_rate(median(rates.iter().copied()));
        self.add(Finding {
            subject,
            coded: show_median(rates.coded),
            against: format!("{}: {}", rates.other_name, show_median(rates.other)),
            result,
            target: target.map_or("none".into(), |target| format!("{target}x")),
            is_met: target.is_none_or(|target| middle >= target),
        });
    }

    pub fn add_memory(&mut self, part: &str, peak_bytes: PeakBytes) {
        let mib = |bytes: u64| bytes.div_ceil(1 << 20);
        let each: Vec<_> = peak_bytes.iter().map(|bytes| mib(*bytes).to_string()).collect();
        let highest = peak_bytes.into_iter().max().expect("a cluster has osd-nodes");
        let line = self.judge(Finding {
            subject: &format!("each osd-node's peak memory in `{part}`"),
            coded: format!("{} MiB", each.join(", ")),
            against: String::new(),
            result: format!("{} MiB", mib(highest)),
            target: format!("{} MiB", mib(MEMORY_MAX_BYTES)),
            is_met: highest <= MEMORY_MAX_BYTES,
        });
        self.memory_rows.push(line);
    }

    /// Shows the table and the misses, and gives the status to exit with.
    pub fn finish(self, publishes: bool) -> ExitCode {
        let head = titles(&["", "4+2", "against", "result", "target"]);
        show("erasure", &[head, self.rows, self.memory_rows].concat(), publishes);
        self.verdict.announce()
    }

    /// Also prints the row at once, so that it is not lost if a later part fails.
    fn judge(&mut self, finding: Finding) -> String {
        let Finding { subject, coded, against, result, target, is_met } = finding;
        let result = self.verdict.judge(subject, result, is_met);
        let line = row(&[subject, &coded, &against, &result, &target]);
        eprintln!("{line}");
        line
    }
}

pub fn show_rate(bytes_per_s: f64) -> String {
    format!("{:.1} MB/s", bytes_per_s / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_compared_within_each_round() {
        let mut table = Table::default();
        let rates = Rates { coded: &[2e6, 9e6, 8e6], other: &[1e6, 3e6, 8e6], other_name: "b" };
        table.add_ratio("a", rates, Some(2.5));
        let expected = "| a | 8.0 MB/s | b: 3.0 MB/s | **2.00x (1.00 to 3.00)** | 2.5x |";
        assert_eq!(table.rows, [expected]);
    }
}
