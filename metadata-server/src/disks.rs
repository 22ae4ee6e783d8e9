//! Heartbeats: what the leader knows of the disks, and what it tells them.

use std::collections::HashMap;
use std::time::Duration;

use berth_protocol::heartbeat::{Directions, DiskLoad, DiskReport, Heartbeat};
use berth_protocol::id::DiskId;
use berth_protocol::{ErrorKind, Result};
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::member::Member;
use crate::state::{Action, DiskNews, State};

/// A disk that has been silent this long gets no new pieces. Its own are never freed for that.
const SILENCE: Duration = Duration::from_secs(3);

/// The last report of each disk.
#[derive(Default)]
pub struct Sightings(RwLock<Inner>);

#[derive(Default)]
struct Inner {
    disks: HashMap<DiskId, Sighting>,
    /// This member's term as leader, and when it first noticed.
    lead: Option<(u64, Instant)>,
}

struct Sighting {
    at: Instant,
    address: String,
    load: DiskLoad,
}

impl Sighting {
    fn is_up(&self) -> bool {
        self.at.elapsed() < SILENCE && !self.load.failed
    }
}

impl Sightings {
    fn note(&self, report: &DiskReport) {
        let (address, load) = (report.entry.address.clone(), report.load.clone());
        self.0
            .write()
            .disks
            .insert(report.entry.id, Sighting { at: Instant::now(), address, load });
    }

    pub fn address_if_up(&self, disk: DiskId) -> Option<String> {
        self.0.read().disks.get(&disk).filter(|seen| seen.is_up()).map(|seen| seen.address.clone())
    }

    /// A disk's last load, and whether it is up.
    pub fn load(&self, disk: DiskId) -> Option<(DiskLoad, bool)> {
        self.0.read().disks.get(&disk).map(|seen| (seen.load.clone(), seen.is_up()))
    }

    /// Whether this member has led for too short a time to have heard from every working disk.
    pub fn is_new_leader(&self, term: u64) -> bool {
        let lead = &mut self.0.write().lead;
        lead.take_if(|(noticed, _)| *noticed != term);
        lead.get_or_insert((term, Instant::now())).1.elapsed() < SILENCE
    }
}

impl Member {
    pub async fn hear(&self, heartbeat: Heartbeat) -> Result<Directions> {
        let cluster = self.cluster_id()?;
        let reports = match heartbeat.cluster {
            None => Vec::new(),
            Some(theirs) if theirs == cluster => heartbeat.disks,
            Some(theirs) => {
                return Err(ErrorKind::Denied.because(format!(
                    "these disks belong to cluster {theirs}, and the metadata servers to {cluster}"
                )));
            }
        };
        let ids: Vec<_> = reports.iter().map(|report| report.entry.id).collect();
        let news = self.peek(|state| news(state, &reports))?;
        if !news.is_empty() {
            self.propose::<()>(Action::Disks(news)).await?;
        }
        reports.iter().for_each(|report| self.sightings.note(report));
        // A deposed leader's answer would keep revoked capabilities alive.
        self.read(|state| {
            let mut orders = Vec::new();
            for disk in ids {
                orders.extend(state.free_orders(disk)?);
            }
            Ok(Directions { cluster, policy: state.policy()?, orders })
        })
        .await
    }
}

fn news(state: &State, reports: &[DiskReport]) -> Result<Vec<DiskNews>> {
    let mut news = Vec::new();
    for DiskReport { entry, freed, damaged, .. } in reports {
        if !freed.is_empty() || !damaged.is_empty() || state.disk(entry.id)?.as_ref() != Some(entry)
        {
            news.push(DiskNews {
                entry: entry.clone(),
                freed: freed.clone(),
                damaged: damaged.clone(),
            });
        }
    }
    Ok(news)
}
