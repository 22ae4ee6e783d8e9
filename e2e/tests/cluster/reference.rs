//! The reference pages against the program: its commands, its settings and its metrics.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use berth_e2e::{Setup, berth, until};

use crate::fixture::{refusal, start};

fn pages(names: &[&str]) -> String {
    let page =
        |name| fs::read_to_string(format!("{}/../docs/{name}.md", env!("CARGO_MANIFEST_DIR")));
    names.iter().map(|name| page(name).unwrap()).collect()
}

/// The words in backquotes and in blocks of code.
fn code_words(text: &str) -> BTreeSet<&str> {
    let is_part = |c: char| c.is_ascii_alphanumeric() || c == '-' || c == '_';
    text.split('`').skip(1).step_by(2).flat_map(|code| code.split(move |c| !is_part(c))).collect()
}

/// Each command's words, with its long flags.
fn commands(words: Vec<String>, found: &mut Vec<(Vec<String>, Vec<String>)>) {
    let help = String::from_utf8(berth().args(&words).arg("-h").output().unwrap().stdout).unwrap();
    // The top page has several headings of commands, such as "Data commands".
    let section = |title: &'static str| {
        let parts = help.split("\n\n").filter_map(|part| part.split_once(":\n"));
        let parts = parts.filter(move |(heading, _)| heading.to_lowercase().ends_with(title));
        parts.flat_map(|(_, body)| body.lines())
    };
    let flags = section("options").filter(|line| line.len() - line.trim_start().len() <= 6);
    let flags = flags.filter_map(|line| line.split([' ', '[']).find(|word| word.starts_with("--")));
    found.push((words.clone(), flags.map(str::to_owned).collect()));
    let names = section("commands").filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    for name in names.filter(|name| !["", "help"].contains(name)) {
        commands([&words[..], &[name.to_owned()]].concat(), found);
    }
}

#[test]
fn the_docs_name_every_command_and_flag_and_no_other() {
    let mut found = Vec::new();
    commands(Vec::new(), &mut found);
    assert!(found.len() > 60, "{found:?}");
    let text =
        pages(&["cli", "functions", "operations", "reservations", "s3", "tables", "table-files"]);
    let documented = code_words(&text);
    let mut missing = BTreeSet::new();
    // The chart gives the operator its settings.
    for (words, flags) in found.iter().filter(|(words, _)| words != &["operator"]) {
        let names = words
            .iter()
            .chain(flags)
            .filter(|name| !["--help", "--version"].contains(&name.as_str()));
        let is_named = |name: &str| {
            documented.contains(name) || documented.contains(name.trim_start_matches('-'))
        };
        missing.extend(
            names.filter(|name| !is_named(name)).map(|name| format!("{}: {name}", words.join(" "))),
        );
    }
    assert!(missing.is_empty(), "the docs leave out {missing:#?}");

    let text = pages(&["cli", "tables", "table-files"]);
    let flags = found.iter().flat_map(|(_, flags)| flags);
    let flags: BTreeSet<_> = flags.map(String::as_str).collect();
    let unknown = Vec::from_iter(
        code_words(&text)
            .into_iter()
            .filter(|word| word.starts_with("--") && !flags.contains(word)),
    );
    assert!(unknown.is_empty(), "there are no flags {unknown:?}");
}

#[tokio::test]
async fn the_docs_name_every_series_that_the_servers_show() {
    let (cluster, _, locker) = start(Setup::new()).await;
    locker.object("a").put("bytes").await.unwrap();
    refusal(locker.object("b").get().await);
    let shown = async || cluster.metadata[0].metric("berth_locker_objects").is_some();
    until("the leader shows its lockers", shown).await;
    let text = pages(&["architecture", "reservations"]);
    let mut series = 0;
    let mut missing = BTreeSet::new();
    for server in [&cluster.metadata[0], &cluster.osds[0], &cluster.gateways[0]] {
        let (_, page) = server.page("/metrics").unwrap();
        for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        {
            // A row may spell out its first series, and give only the ends of the others.
            let in_row = |row: &str| {
                let words = code_words(row);
                let starts = |start: &str| words.iter().any(|word| word.starts_with(start));
                let ends =
                    |end: &&str| end.starts_with('_') && name.strip_suffix(end).is_some_and(starts);
                words.contains(name) || words.iter().any(ends)
            };
            series += 1;
            missing.extend(
                (name.starts_with("berth_") && !text.lines().any(in_row)).then(|| name.to_owned()),
            );
        }
    }
    assert!(series > 25 && missing.is_empty(), "of {series}, the docs leave out {missing:#?}");
}

#[test]
fn every_source_path_in_the_guides_for_contributors_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let text = pages(&["architecture", "consensus", "engine", "formats", "testing"]);
    let quoted = text.split('`').skip(1).step_by(2);
    let is_source = |code: &&str| code.contains("/src") || code.starts_with("crates/");
    let paths: Vec<_> = quoted.filter(is_source).filter(|code| !code.contains(' ')).collect();
    assert!(paths.len() > 30, "{paths:?}");
    let missing: Vec<_> = paths.iter().filter(|path| !root.join(path).exists()).collect();
    assert!(missing.is_empty(), "{missing:?}");
}
