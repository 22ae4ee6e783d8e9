//! Takes a node's report, and tells it what to do.

use std::time::Duration;

use berth_metadata_state::{Action, Attached, DiskNews, State};
use berth_protocol::heartbeat::{
    DiskReport, DiskSchedule, Heartbeat, HeartbeatResponse, Monitored,
};
use berth_types::function::{Step, Trigger};
use berth_types::id::DiskId;
use berth_types::version::Software;
use berth_types::{ErrorKind, Result};

use crate::member::Member;

impl Member {
    pub async fn hear(&self, heartbeat: Heartbeat) -> Result<HeartbeatResponse> {
        // A member that has just taken the lead may not know yet which cluster it was restored as.
        if heartbeat.cluster != self.cluster_id()? {
            self.read(|_| Ok(())).await?;
        }
        let cluster = self.cluster_id()?;
        let Heartbeat { cluster: theirs, disks: reports, software } = heartbeat;
        if theirs != cluster {
            return Err(ErrorKind::Denied.because(format!(
                "these disks belong to cluster {theirs}, and the metadata servers to {cluster}"
            )));
        }
        let software = software.unwrap_or(Software::SILENT);
        self.admit_node(&software)?;
        for report in &reports {
            self.sightings.note(report, &software);
            self.delivery.note(report.entry.id, &report.load, self.uptime());
        }
        let news = self.peek(|state| news(state, &reports))?;
        if !news.is_empty() {
            self.propose::<()>(Action::Disks(news)).await?;
        }
        let monitored = self.peek(|state| monitored(state, &reports))?;
        if !monitored.is_empty() {
            self.propose::<()>(Action::Monitored(monitored)).await?;
        }
        // A deposed leader's answer would keep revoked capabilities alive.
        self.read(|state| {
            // The version may have risen, or be about to, since the node was let in.
            self.admit_node(&software)?;
            let (mut orders, mut schedules) = (Vec::new(), Vec::new());
            for DiskReport { entry, load, .. } in &reports {
                let Some(disk) = state.disk(entry.id)? else { continue };
                let needs_to = disk.needs_measuring() && !load.failed;
                let measure = self.sightings.may_measure(&entry.host, entry.id, needs_to);
                let shares = state.shares(entry.id)?;
                schedules.push(DiskSchedule {
                    disk: entry.id,
                    speed: disk.speed,
                    shares,
                    measure,
                    settled: state.settled(entry.id)?,
                });
                orders.extend(state.free_orders(entry.id)?);
            }
            Ok(HeartbeatResponse {
                cluster,
                capability_rules: state.policy()?,
                orders,
                schedules,
                locker_limits: state.locker_limits()?,
                monitors: state
                    .monitors()?
                    .iter()
                    .filter_map(|monitor| self.monitor(state, monitor).ok())
                    .collect(),
            })
        })
        .await
    }

    /// What a monitor function means now, and how often it runs.
    pub fn monitor(&self, state: &State, monitor: &Attached) -> Result<(Step, Duration)> {
        let step = state.resolve(monitor)?;
        self.require_trust(state, std::slice::from_ref(&step))?;
        Ok((
            step,
            if let Trigger::Every(period) = monitor.trigger { period } else { Duration::MAX },
        ))
    }
}

fn news(state: &State, reports: &[DiskReport]) -> Result<Vec<DiskNews>> {
    let mut news = Vec::new();
    for DiskReport { entry, load, freed, damaged, measure, speed_percent, .. } in
        reports.iter().cloned()
    {
        let in_service = !load.failed;
        let known = state.disk(entry.id)?.is_some_and(|disk| {
            (&disk.entry, disk.in_service, disk.speed_percent)
                == (&entry, in_service, speed_percent)
        });
        if !known || !freed.is_empty() || !damaged.is_empty() || measure.is_some() {
            news.push(DiskNews { entry, freed, damaged, measure, in_service, speed_percent });
        }
    }
    Ok(news)
}

/// The results that differ from those kept.
fn monitored(state: &State, reports: &[DiskReport]) -> Result<Vec<(DiskId, Monitored)>> {
    let mut changed = Vec::new();
    for DiskReport { entry, monitored, .. } in reports {
        for (name, result) in monitored {
            if state.monitored(entry.id, name)?.as_ref() != Some(result) {
                changed.push((entry.id, (name.clone(), result.clone())));
            }
        }
    }
    Ok(changed)
}
