//! Reports to the leader twice a second, and follows its response.

use std::sync::Arc;
use std::time::Duration;

use berth_protocol::heartbeat::{DiskEntry, DiskReport, Heartbeat, HeartbeatResponse, INTERVAL};
use berth_protocol::metadata::node;
use berth_rpc::leader::Leader;
use berth_transport::OwnVitals;
use berth_types::id::ClusterId;
use berth_types::version::Software;
use berth_types::{Error, ErrorKind, Result};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};

use super::monitor::Monitors;
use super::report::report;
use crate::disk::{Disk, measure};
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
    let mut in_touch = true;
    let mut takes_pieces = false;
    let mut monitors = Monitors::default();
    let own_vitals = OwnVitals::of(&node.config.security);
    // A disk that has measured itself cuts the wait short, so that a new node is ready sooner.
    let measured = Arc::new(Notify::new());
    loop {
        let reports: Vec<_> = node.disks.iter().map(|disk| report(node, disk)).collect();
        let software = Some(Software::own());
        let lease_writes = node.write_rooms.report();
        let vitals = Some(own_vitals.now());
        let heartbeat = Heartbeat {
            cluster: node.cluster,
            disks: reports.clone(),
            software,
            lease_writes,
            vitals,
        };
        let asked = Instant::now();
        match node.leader.call(heartbeat, PATIENCE).await {
            Ok(mut response) => {
                takes_pieces = response.schedules.iter().any(|schedule| schedule.speed.is_some());
                let wanted_monitors = std::mem::take(&mut response.monitors);
                follow(node, response, &reports, asked, &measured);
                monitors.follow(node, wanted_monitors, &reports);
                if !in_touch {
                    tracing::info!("in touch with the leader again");
                }
                in_touch = true;
            }
            Err(error) if error.kind() == ErrorKind::Denied => return error,
            Err(error) => {
                if in_touch {
                    tracing::warn!(%error, "lost the leader");
                }
                in_touch = false;
            }
        }
        node.metrics.show_functions(&node.runtime);
        node.metrics.show(&node.disks, &reports);
        let works = reports.iter().any(|disk| !disk.load.failed);
        ready.send_replace(node.gate.is_open() && works && takes_pieces);
        _ = timeout(INTERVAL.saturating_sub(asked.elapsed()), measured.notified()).await;
    }
}

/// Acts on the response to the heartbeat that was sent at `asked` with `reports`.
fn follow(
    node: &Arc<Node>,
    response: HeartbeatResponse,
    reports: &[DiskReport],
    asked: Instant,
    measured: &Arc<Notify>,
) {
    for (disk, report) in node.disks.iter().zip(reports) {
        disk.unreported.lock().forget(report);
    }
    // The rules come before the orders, so that no use of a piece is queued behind its delete.
    node.write_rooms.learn(response.write_room, &response.orders, &response.capability_rules);
    node.gate.learn(response.capability_rules, asked);
    node.rate_limits.learn(response.locker_limits);
    node.stragglers.learn(response.slow_disks);
    for schedule in &response.schedules {
        let Some(disk) = node.disk(schedule.disk) else { continue };
        disk.queue.follow(schedule);
        if schedule.probe {
            disk.probe();
        }
        disk.unreported.lock().settle(schedule.settled, &response.orders);
        if schedule.measure && disk.unreported.lock().begin_measurement() {
            start_measuring(node.clone(), disk.clone(), measured.clone());
        }
    }
    for order in response.orders {
        if let Some(disk) = node.disk(order.disk) {
            disk.obey(order);
        }
    }
}

/// Measures a disk on a thread of its own, and notifies `measured` if that succeeds.
fn start_measuring(node: Arc<Node>, disk: Arc<Disk>, measured: Arc<Notify>) {
    let runtime = tokio::runtime::Handle::current();
    tokio::task::spawn_blocking(move || {
        let _scratch = disk.scratch.blocking_lock();
        match measure::measure(&node.peers, &node.config.address, &disk, &runtime) {
            Ok(measure) => {
                tracing::info!(disk = %disk.id, ?measure, "measured");
                disk.unreported.lock().end_measurement(Some(measure));
                measured.notify_one();
            }
            Err(error) => {
                tracing::warn!(disk = %disk.id, %error, "cannot measure the disk");
                disk.unreported.lock().end_measurement(None);
            }
        }
    });
}
