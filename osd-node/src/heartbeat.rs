//! Reports to the leader, and follows its directions.

use std::sync::Arc;
use std::time::Duration;

use berth_protocol::heartbeat::{DiskEntry, Heartbeat, INTERVAL};
use berth_protocol::metadata::node;
use berth_rpc::leader::Leader;
use berth_types::id::ClusterId;
use berth_types::version::Software;
use berth_types::{Error, ErrorKind, Result};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use crate::monitor::Monitors;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(2);
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

/// Waits for the metadata servers to say which cluster they are, and which disks `node` has had.
pub async fn find_cluster(leader: &Leader, node: &str) -> Result<(ClusterId, Vec<DiskEntry>)> {
    loop {
        match leader.call(node::Disks { node: node.to_owned() }, FIRST_PATIENCE).await {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                tracing::warn!(%error, "waiting for the metadata servers");
            }
            outcome => return outcome,
        }
    }
}

/// Runs until the metadata servers turn out to be another cluster's, or at too new a version.
pub async fn run(node: &Arc<Node>, ready: watch::Sender<bool>) -> Error {
    let (mut in_touch, measured) = (true, Arc::new(Notify::new()));
    let (mut monitors, mut takes_pieces) = (Monitors::default(), false);
    loop {
        let reports: Vec<_> = node.disks.iter().map(|disk| disk.report(node)).collect();
        let software = Some(Software::own());
        let heartbeat = Heartbeat { cluster: node.cluster, disks: reports.clone(), software };
        let asked = Instant::now();
        match node.leader.call(heartbeat, PATIENCE).await {
            Ok(directions) => {
                node.disks.iter().zip(&reports).for_each(|(disk, report)| disk.heard(report));
                node.gate.learn(directions.capability_rules, asked);
                node.locker_limits.learn(directions.locker_limits);
                monitors.follow(node, directions.monitors, &reports);
                takes_pieces =
                    directions.schedules.iter().any(|timetable| timetable.speed.is_some());
                for timetable in &directions.schedules {
                    let Some(disk) = node.disk(timetable.disk) else { continue };
                    disk.queue.follow(timetable);
                    disk.settle(timetable.settled, &directions.orders);
                    if timetable.measure {
                        disk.measure(node, &measured);
                    }
                }
                for order in directions.orders {
                    if let Some(disk) = node.disk(order.disk) {
                        disk.obey(order);
                    }
                }
                if !std::mem::replace(&mut in_touch, true) {
                    tracing::info!("in touch with the leader again");
                }
            }
            Err(error) if error.kind() == ErrorKind::Denied => return error,
            Err(error) if std::mem::take(&mut in_touch) => {
                tracing::warn!(%error, "lost the leader")
            }
            Err(_) => {}
        }
        node.metrics.show_functions(&node.runtime);
        node.metrics.show(&node.disks, &reports);
        let works = reports.iter().any(|disk| !disk.load.failed);
        ready.send_replace(node.gate.is_open() && works && takes_pieces);
        _ = timeout(INTERVAL.saturating_sub(asked.elapsed()), measured.notified()).await;
    }
}
