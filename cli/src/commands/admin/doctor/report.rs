//! The findings of all checks, as text, as JSON and as an exit status.

use berth_types::quorum::QuorumLoss;
use serde_json::{Value, json};

use super::finding::{Finding, Findings, Severity};
use crate::output::failure::NO_QUORUM_CURE;
use crate::units::count;

const EXIT_WARNING: u8 = 3;
const EXIT_CRITICAL: u8 = 4;

/// Each check's name, and what it found.
pub struct Report(pub Vec<(&'static str, Findings)>);

impl Report {
    /// The report when none of the `checks` can be made, as there is no leader to ask.
    pub fn without_quorum(
        loss: &QuorumLoss,
        checks: impl IntoIterator<Item = &'static str>,
    ) -> Self {
        let mut quorum = Findings::default();
        quorum.critical("no-quorum", loss.to_string(), NO_QUORUM_CURE);
        let unchecked = |name| {
            (name, Findings { found: Vec::new(), unchecked: vec!["there is no quorum".into()] })
        };
        Self([("quorum", quorum)].into_iter().chain(checks.into_iter().map(unchecked)).collect())
    }

    pub fn exit_status(&self) -> u8 {
        match self.findings().first().map(|(_, finding)| finding.severity) {
            None => 0,
            Some(Severity::Warning) => EXIT_WARNING,
            Some(Severity::Critical) => EXIT_CRITICAL,
        }
    }

    pub fn json(&self) -> Value {
        let finding = |(check, finding): (&str, &Finding)| {
            json!({
                "check": check,
                "code": finding.code,
                "severity": finding.severity.as_str(),
                "problem": finding.problem,
                "cure": finding.cure,
            })
        };
        let unchecked = |(check, reason): (&str, &str)| json!({ "check": check, "reason": reason });
        json!({
            "findings": self.findings().into_iter().map(finding).collect::<Value>(),
            "unchecked": self.unchecked().map(unchecked).collect::<Value>(),
            "passed": self.passed(),
        })
    }

    pub fn lines(&self) -> Vec<String> {
        let findings = self.findings();
        let mut lines = Vec::new();
        for (_, Finding { code, severity, problem, cure }) in &findings {
            lines.push(format!("{:<11}{code}: {problem}", severity.as_str()));
            lines.push(format!("  cure     {cure}"));
        }
        lines.extend(self.unchecked().map(|(check, why)| format!("unchecked  {check}: {why}")));
        let passed = self.passed();
        if !passed.is_empty() {
            lines.push(format!("passed     {}", passed.join(", ")));
        }
        let incomplete = self.0.iter().filter(|(_, found)| !found.unchecked.is_empty()).count();
        let found = count(findings.len() as u64, "problem");
        lines.push(String::new());
        lines.push(match incomplete as u64 {
            0 => format!("{found} found"),
            checks => format!("{found} found, and {} not made in full", count(checks, "check")),
        });
        lines
    }

    /// Each finding with its check, the worst first.
    fn findings(&self) -> Vec<(&'static str, &Finding)> {
        let mut all = Vec::new();
        for (check, findings) in &self.0 {
            all.extend(findings.found.iter().map(|finding| (*check, finding)));
        }
        all.sort_by_key(|(_, finding)| std::cmp::Reverse(finding.severity));
        all
    }

    fn unchecked(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().flat_map(|(check, findings)| {
            findings.unchecked.iter().map(|reason| (*check, reason.as_str()))
        })
    }

    fn passed(&self) -> Vec<&'static str> {
        self.0.iter().filter(|(_, found)| found.has_passed()).map(|(check, _)| *check).collect()
    }
}
