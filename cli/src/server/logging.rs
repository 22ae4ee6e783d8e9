//! Structured logs on stderr.

use anyhow::{Context, Result, anyhow};
use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::output::failure::Quiet;

/// Libraries that log each retry, and so are off unless they are named. Their failures that matter
/// reach the log as a server's own errors.
const QUIET_TARGETS: [&str; 5] = ["openraft", "raft_log", "chunked_wal", "sled", "s3s"];

#[derive(Args)]
#[group(skip)]
pub struct Settings {
    /// The form of the log on stderr
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
    /// error, warn, info, debug or trace; add TARGET=LEVEL for a module, as in info,openraft=debug
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = filter)]
    log_level: Targets,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Format {
    Text,
    Json,
}

/// Parses `--log-level`. The parser of `Targets` would take a mistyped level for a module, and then
/// log nothing.
fn filter(text: &str) -> Result<Targets> {
    let level = |word: &str| {
        let level = word.trim().parse::<LevelFilter>().ok().filter(|_| !word.trim().is_empty());
        level.ok_or_else(|| anyhow!("{word:?} is not one of off, error, warn, info, debug, trace"))
    };
    let quiet = QUIET_TARGETS.map(|target| (target, LevelFilter::OFF));
    let base = Targets::new().with_default(LevelFilter::INFO).with_targets(quiet);
    text.split(',').try_fold(base, |filter, directive| match directive.split_once('=') {
        Some((target, word)) => Ok(filter.with_target(target.trim(), level(word)?)),
        None => Ok(filter.with_default(level(directive)?)),
    })
}

impl Settings {
    pub fn start(&self) -> Result<()> {
        let lines = tracing_subscriber::fmt::layer().with_writer(std::io::stderr);
        let lines = lines.log_internal_errors(false);
        let filtered = tracing_subscriber::registry().with(self.log_level.clone());
        let started = match self.log_format {
            Format::Text => filtered.with(lines).try_init(),
            Format::Json => filtered.with(lines.json().flatten_event(true)).try_init(),
        };
        started.context("cannot start the log")
    }

    /// Logs the error that ends a server if the log is JSON, so that all of stderr stays JSON.
    pub fn log_final_error(&self, error: anyhow::Error) -> anyhow::Error {
        if self.log_format == Format::Text || !tracing::enabled!(tracing::Level::ERROR) {
            return error;
        }
        tracing::error!("{error:#}");
        Quiet::Explained.into()
    }
}

#[cfg(test)]
mod tests {
    use tracing::Level;

    use super::*;

    #[test]
    fn libraries_are_quiet_unless_named() {
        let debug = filter("debug").unwrap();
        assert!(debug.would_enable("berth_osd_node", &Level::DEBUG));
        assert!(!debug.would_enable("openraft::core", &Level::WARN));
        assert!(
            filter("warn, openraft=info").unwrap().would_enable("openraft::core", &Level::INFO)
        );
    }

    #[test]
    fn a_mistyped_level_is_refused() {
        for text in ["inof", "", "info,sled=loud"] {
            assert!(filter(text).is_err(), "{text}");
        }
    }
}
