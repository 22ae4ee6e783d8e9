//! Keeps the targets that were missed, and shows tables.

use std::process::ExitCode;

use crate::report::publish;

/// The targets that a run has missed.
#[derive(Default)]
pub struct Verdict {
    misses: Vec<String>,
}

impl Verdict {
    /// Gives `figure` back for a table: as it is if its target is met, and else in bold.
    pub fn judge(&mut self, subject: &str, figure: String, is_met: bool) -> String {
        if is_met {
            return figure;
        }
        self.misses.push(format!("{subject}: {figure}"));
        format!("**{figure}**")
    }

    /// Prints the misses, and gives the status to exit with.
    pub fn announce(self) -> ExitCode {
        if self.misses.is_empty() {
            println!("No target was missed.");
            return ExitCode::SUCCESS;
        }
        println!("These targets were missed:");
        self.misses.iter().for_each(|miss| println!("- {miss}"));
        ExitCode::FAILURE
    }
}

/// Prints a table. If the run was whole, the table also goes into the docs.
pub fn show(name: &str, table: &[String], is_whole: bool) {
    if is_whole {
        publish(name, table);
    } else {
        println!("{}\n", table.join("\n"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_miss_is_bold_and_fails_the_run() {
        let mut verdict = Verdict::default();
        assert_eq!(verdict.judge("median", "2x".into(), true), "2x");
        assert_eq!(verdict.judge("p99", "120 ms".into(), false), "**120 ms**");
        assert_eq!(verdict.misses, ["p99: 120 ms"]);
        assert_eq!(verdict.announce(), ExitCode::FAILURE);
    }
}
