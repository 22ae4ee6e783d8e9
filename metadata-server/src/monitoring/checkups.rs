//! Gathers the servers' clocks and certificates for `berth doctor`. None of this is stored.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use berth_metadata_state::cluster::scrubs;
use berth_protocol::metadata::{Introduction, Message};
use berth_transport::{OwnVitals, Pool};
use berth_types::Result;
use berth_types::checkup::{Checkup, ServerVitals, Vitals};
use berth_types::codec::{decode, encode};
use berth_types::tenant::Lane;
use berth_types::version::kind;
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::Config;
use crate::replicated::ReplicatedState;

/// A server that has been silent this long is left out.
const SILENCE: Duration = Duration::from_secs(10);
const SERVERS_MAX: usize = 8192;
/// A report that is slow to arrive makes its clock seem behind, so the best of this many counts.
const CLOCK_SAMPLES: usize = 4;
const ASK_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Checkups {
    replicated: Arc<ReplicatedState>,
    own: OwnVitals,
    own_address: String,
    members: Pool,
    scrub_every: Option<Duration>,
    reports: Mutex<Reports>,
}

/// The latest reports, by the server's kind and address.
#[derive(Default)]
struct Reports(BTreeMap<(&'static str, String), Heard>);

struct Heard {
    at: Instant,
    vitals: Vitals,
    clock_ahead_ms: VecDeque<i64>,
}

impl Checkups {
    pub fn new(config: &Config, replicated: Arc<ReplicatedState>) -> Self {
        Self {
            replicated,
            own: OwnVitals::of(&config.security),
            own_address: config.address.clone(),
            members: config.security.pool(),
            scrub_every: config.scrub_every,
            reports: Mutex::default(),
        }
    }

    pub fn own_vitals(&self) -> Vitals {
        self.own.now()
    }

    /// Takes the report of the server at `address`, which has just arrived.
    pub fn note(&self, kind: &'static str, address: &str, vitals: Vitals) {
        self.reports.lock().note(kind, address, vitals, berth_world::unix_ms());
    }

    /// Asks the other members. The osd-nodes and gateways report by themselves.
    pub async fn checkup(&self) -> Result<Checkup> {
        let since_scrub_ms = self.replicated.read_linearizable(|state| {
            Ok(state.globals().now.0.saturating_sub(scrubs::latest(state.cluster())?.saved.0))
        });
        let since_scrub_ms = since_scrub_ms.await?;
        let members = self.replicated.consensus().status().members;
        join_all(members.iter().map(|member| self.ask_member(&member.address))).await;
        Ok(Checkup {
            servers: self.reports.lock().servers(),
            scrub_every_ms: self.scrub_every.map(|every| every.as_millis() as u64),
            since_scrub_ms,
        })
    }

    async fn ask_member(&self, address: &str) {
        if address == self.own_address {
            return self.note(kind::MEMBER, address, self.own_vitals());
        }
        let header = encode(&Message::Introduce).into();
        let asked = self.members.call(address, Lane::MAIN, header, Bytes::new());
        if let Ok(Ok((answer, _))) = timeout(ASK_TIMEOUT, asked).await
            && let Ok(Introduction { vitals: Some(vitals), .. }) = decode(&answer)
        {
            self.note(kind::MEMBER, address, vitals);
        }
    }
}

impl Reports {
    fn note(&mut self, kind: &'static str, address: &str, vitals: Vitals, own_unix_ms: u64) {
        let key = (kind, address.to_owned());
        let earlier = self.0.remove(&key).filter(|heard| heard.at.elapsed() < SILENCE);
        if earlier.is_none() {
            self.drop_silent();
        }
        let mut clock_ahead_ms = earlier.map(|heard| heard.clock_ahead_ms).unwrap_or_default();
        clock_ahead_ms.push_front(vitals.unix_ms.wrapping_sub(own_unix_ms) as i64);
        clock_ahead_ms.truncate(CLOCK_SAMPLES);
        if self.0.len() < SERVERS_MAX {
            self.0.insert(key, Heard { at: Instant::now(), vitals, clock_ahead_ms });
        }
    }

    fn servers(&mut self) -> Vec<ServerVitals> {
        self.drop_silent();
        let server = |((kind, address), heard): (&(&str, String), &Heard)| ServerVitals {
            kind: (*kind).to_owned(),
            address: address.clone(),
            vitals: heard.vitals,
            clock_ahead_ms: heard.clock_ahead_ms.iter().copied().max().unwrap_or(0),
        };
        self.0.iter().map(server).collect()
    }

    fn drop_silent(&mut self) {
        self.0.retain(|_, heard| heard.at.elapsed() < SILENCE);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_late_report_does_not_make_a_clock_wrong_and_a_wrong_clock_shows() {
        let mut reports = Reports::default();
        let mut ahead_after = |their_ms, own_ms| {
            let vitals = Vitals { unix_ms: their_ms, ..Vitals::default() };
            reports.note(kind::NODE, "a:1", vitals, own_ms);
            reports.servers()[0].clock_ahead_ms
        };
        assert_eq!(ahead_after(100_000, 100_001), -1);
        assert_eq!(ahead_after(100_500, 108_000), -1);
        let behind: Vec<_> = (0..CLOCK_SAMPLES).map(|_| ahead_after(50_000, 110_000)).collect();
        assert_eq!(behind.last(), Some(&-60_000));
    }
}
