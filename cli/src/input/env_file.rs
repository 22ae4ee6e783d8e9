//! Variables as shell exports, which both a shell and this program can read.

use std::collections::HashMap;

use anyhow::{Context, Result};

pub const ENDPOINT: &str = "BERTH_ENDPOINT";
pub const CA: &str = "BERTH_CA";
pub const NO_TLS: &str = "BERTH_NO_TLS";
pub const KEY_ID: &str = "BERTH_ACCESS_KEY_ID";
pub const KEY_SECRET: &str = "BERTH_SECRET_ACCESS_KEY";
pub const AWS_KEY_ID: &str = "AWS_ACCESS_KEY_ID";
pub const AWS_KEY_SECRET: &str = "AWS_SECRET_ACCESS_KEY";

/// `value` as one word of a shell command.
pub fn quote(value: &str) -> String {
    format!("'{}'", value.replace('\'', r"'\''"))
}

pub fn export(name: &str, value: &str) -> String {
    format!("export {name}={}", quote(value))
}

/// Reads assignments and comments. Nothing is expanded or run.
pub fn parse(text: &str) -> Result<HashMap<String, String>> {
    let words = shlex::split(text).context("a quote is not closed")?;
    let assignments = words.iter().filter(|word| *word != "export").map(|word| {
        // The word may be a secret, so it is not shown.
        let (name, value) = word.split_once('=').context("a line is not export NAME='value'")?;
        Ok((name.to_owned(), value.to_owned()))
    });
    assignments.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_value_reads_back() {
        for value in ["", "a:1,b:2", "/it's here/$HOME `x` #1\\", "two\nlines"] {
            let text = format!("# a note\n{}\nB=plain\n", export("A", value));
            let variables = parse(&text).unwrap();
            assert_eq!((&*variables["A"], &*variables["B"]), (value, "plain"));
        }
    }

    #[test]
    fn commands_and_open_quotes_are_refused() {
        assert!(parse("echo hello").is_err());
        assert!(parse("export A='open").is_err());
    }
}
