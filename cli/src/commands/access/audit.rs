//! `berth audit`.

use anyhow::Result;
use berth_client::{AuditEvent, AuditFilter, Client};
use berth_types::audit::push_json_line;
use clap::Args;
use futures_util::stream;
use serde_json::Value;

use crate::input::{location, moment};
use crate::output::{Column, Output, Record};
use crate::units::show_time;

#[derive(Args)]
#[command(after_help = "\
Examples:
  berth audit --locker docs --since 1h
  berth audit --key reports --json

The admin sees all. Another key sees all of a locker in which it has every permission, and its own
events in the others. Old events make way for new ones.")]
pub struct Audit {
    /// Only what happened in this locker
    #[arg(long, value_parser = location::locker)]
    locker: Option<String>,
    /// Only what the key with this name did; or '(admin)', '(anonymous)', '(unknown)' or '(lifecycle)'
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// Only from this time on: a date, or a span such as 1h
    #[arg(long, value_name = "TIME", value_parser = moment::past)]
    since: Option<u64>,
}

impl Audit {
    pub async fn run(self, client: &Client, output: Output) -> Result<()> {
        let filter = self.locker.into_iter().fold(AuditFilter::new(), AuditFilter::locker);
        let filter = self.key.into_iter().fold(filter, AuditFilter::key);
        let filter = self.since.into_iter().fold(filter, AuditFilter::since_unix_ms);
        let events = stream::try_unfold(client.audit(filter), async |mut events| {
            anyhow::Ok(events.next().await?.map(|event| (event, events)))
        });
        output.stream(events, AuditEvent::COLUMNS).await
    }
}

fn or_dash(text: &Option<String>) -> String {
    text.clone().filter(|text| !text.is_empty()).unwrap_or_else(|| "-".into())
}

impl Record for AuditEvent {
    const COLUMNS: &[Column<Self>] = &[
        ("time", |event| show_time(event.unix_ms)),
        ("key", |event| match &event.session {
            Some(session) => format!("{}/{session}", event.key),
            None => event.key.clone(),
        }),
        ("address", |event| or_dash(&event.address.map(|address| address.to_string()))),
        ("action", |event| event.action.clone()),
        ("result", |event| event.result.clone()),
        ("locker", |event| or_dash(&event.locker)),
        ("version", |event| or_dash(&event.version)),
        ("name", |event| or_dash(&event.name)),
        ("detail", |event| or_dash(&event.detail)),
    ];

    /// It has the fields of the line that the leader writes.
    fn json(&self) -> Value {
        let mut line = String::new();
        push_json_line(self, &mut line);
        serde_json::from_str(&line).unwrap_or_default()
    }
}
