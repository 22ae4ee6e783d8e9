//! What one check has found.

/// A finding names this many things, and counts the rest.
const NAMED_MAX: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// It will hurt later, or at the next failure.
    Warning,
    /// It hurts now.
    Critical,
}

impl Severity {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Warning => "warning",
            Self::Critical => "critical",
        }
    }
}

pub struct Finding {
    /// Scripts match on it, so it never changes. docs/operations.md lists them all.
    pub code: &'static str,
    pub severity: Severity,
    pub problem: String,
    pub cure: &'static str,
}

#[derive(Default)]
pub struct Findings {
    pub found: Vec<Finding>,
    /// Why the check, or a part of it, could not be made.
    pub unchecked: Vec<String>,
}

impl Findings {
    pub fn warn(&mut self, code: &'static str, problem: String, cure: &'static str) {
        self.found.push(Finding { code, severity: Severity::Warning, problem, cure });
    }

    pub fn critical(&mut self, code: &'static str, problem: String, cure: &'static str) {
        self.found.push(Finding { code, severity: Severity::Critical, problem, cure });
    }

    /// The fact, if it is known. Otherwise it notes why not.
    pub fn require<'a, T>(&mut self, fact: &'a Result<T, String>) -> Option<&'a T> {
        fact.as_ref().inspect_err(|reason| self.unchecked.push((*reason).clone())).ok()
    }

    pub fn has_passed(&self) -> bool {
        self.found.is_empty() && self.unchecked.is_empty()
    }
}

/// The first few of `names` between commas, or `None` if there are none.
pub fn listed(names: impl IntoIterator<Item = String>) -> Option<String> {
    let mut names: Vec<_> = names.into_iter().collect();
    if names.len() > NAMED_MAX {
        let rest = names.split_off(NAMED_MAX);
        names.push(format!("and {} more", rest.len()));
    }
    (!names.is_empty()).then(|| names.join(", "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_list_is_cut_short() {
        assert_eq!(listed([]), None);
        let long = listed((0..1000).map(|number| number.to_string())).unwrap();
        assert!(long.ends_with("8, 9, and 990 more"), "{long}");
    }
}
