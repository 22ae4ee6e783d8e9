//! What can be checked of the alerts without Prometheus. `promtool` runs their own tests.

use std::fs;
use std::path::Path;

fn project_file(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)).unwrap()
}

fn rules() -> String {
    project_file("charts/berth/alerts/rules.yaml")
}

/// Prometheus scrapes once a minute by default, and a rate or a change needs two samples.
#[test]
fn no_alert_needs_more_than_a_sample_a_minute() {
    let rules = rules();
    let ranges: Vec<_> =
        rules.split('[').skip(1).map(|rest| rest.split([']', ':']).next().unwrap()).collect();
    assert!(!ranges.is_empty());
    for range in ranges {
        assert!(berth_units::duration(range).unwrap().as_secs() >= 180, "[{range}]");
    }
}

#[test]
fn every_section_that_a_runbook_names_exists() {
    let rules = rules();
    let links: Vec<_> = rules.lines().filter_map(|line| line.split_once("\" in docs/")).collect();
    assert!(!links.is_empty());
    for (before, after) in links {
        let heading = before.rsplit('"').next().unwrap();
        let (page, _) = after.split_once(".md").unwrap();
        let text = project_file(&format!("docs/{page}.md"));
        assert!(text.contains(&format!("# {heading}\n")), "{page}.md has no section {heading}");
    }
}
