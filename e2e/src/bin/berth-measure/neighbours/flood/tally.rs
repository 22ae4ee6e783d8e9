//! What became of a load's requests.

use std::fmt;

use crate::neighbours::fault::Fault;
use crate::report::count;

#[derive(Clone, Default)]
pub struct Tally {
    pub sent: u64,
    done: u64,
    refused: u64,
    shed: u64,
    failed: u64,
    /// The first fault of each kind.
    pub examples: Vec<String>,
    /// What the load has to say beyond its counts.
    pub remark: Option<String>,
    /// Why it stopped early, if it did.
    pub breakdown: Option<String>,
}

impl Tally {
    /// Counts the end of a request.
    pub fn note(&mut self, fault: Option<&Fault>) {
        let (word, count) = match fault {
            None => ("done", &mut self.done),
            Some(Fault::Refused(_)) => ("refused", &mut self.refused),
            Some(Fault::Shed(_)) => ("shed", &mut self.shed),
            Some(Fault::Failed(_)) => ("failed", &mut self.failed),
        };
        *count += 1;
        if let Some(fault) = fault.filter(|_| *count == 1) {
            self.examples.push(format!("{word}: {fault}"));
        }
    }

    /// Whether the load was what it should be. One that did not run would let every target pass.
    pub fn has_run(&self) -> bool {
        self.breakdown.is_none() && self.sent > 0 && self.failed * 100 <= self.sent
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let waiting = self.sent - self.done - self.refused - self.shed - self.failed;
        let counts = [
            (self.done, "done"),
            (self.refused, "refused"),
            (self.shed, "shed"),
            (self.failed, "failed"),
            (waiting, "waiting"),
        ];
        let counts = counts.into_iter().filter(|(number, _)| *number > 0);
        let counts = counts.map(|(number, word)| format!("{} {word}", count(number as f64)));
        let breakdown = self.breakdown.as_ref().map(|reason| format!("broke down: {reason}"));
        let parts: Vec<_> = counts.chain(self.remark.clone()).chain(breakdown).collect();
        formatter.write_str(&parts.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_that_sends_nothing_or_fails_has_not_run() {
        assert!(!Tally::default().has_run());
        let mut tally = Tally { sent: 100, ..Tally::default() };
        tally.note(Some(&Fault::Shed("busy".into())));
        tally.note(Some(&Fault::Failed("malformed".into())));
        assert!(tally.has_run());
        tally.note(Some(&Fault::Failed("malformed".into())));
        assert!(!tally.has_run());
        assert_eq!(tally.to_string(), "1 shed, 2 failed, 97 waiting");
    }
}
