//! Runs the monitor functions on each disk's statistics.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use berth_protocol::heartbeat::DiskReport;
use berth_runtime::{Reader, RunKind};
use berth_slots::load::Load;
use berth_types::function::Step;
use berth_types::id::LockerId;
use berth_types::limits::MONITOR_OUTPUT_MAX_BYTES;
use berth_types::tenant::{Payer, TenantId};
use berth_types::{ErrorKind, Result};
use minicbor::bytes::ByteVec;
use serde_json::json;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::functions::chain::{self, AdmittedChain};
use crate::node::Node;

/// Each function's last round over the disks, and when it began.
#[derive(Default)]
pub struct Monitors(HashMap<String, (Step, Instant, JoinHandle<()>)>);

impl Monitors {
    /// Starts the functions that are due, unless their last round still runs.
    pub fn follow(
        &mut self,
        node: &Arc<Node>,
        wanted: Vec<(Step, Duration)>,
        reports: &[DiskReport],
    ) {
        self.0.retain(|_, (step, _, round)| {
            let kept = wanted.iter().any(|(other, _)| other == step);
            if !kept {
                round.abort();
            }
            kept
        });
        for (step, period) in wanted {
            let last = self.0.get(&step.name);
            if last.is_none_or(|(_, began, round)| began.elapsed() >= period && round.is_finished())
            {
                let round = tokio::spawn(round(node.clone(), step.clone(), reports.to_vec()));
                self.0.insert(step.name.clone(), (step, Instant::now(), round));
            }
        }
    }
}

async fn round(node: Arc<Node>, step: Step, reports: Vec<DiskReport>) {
    for (disk, report) in node.disks.iter().zip(reports) {
        let output = run(&node, step.clone(), &report).await;
        disk.unreported.lock().note_monitored(step.name.clone(), output);
    }
}

async fn run(node: &Node, step: Step, report: &DiskReport) -> Result<ByteVec> {
    let too_long = format!("function {} passed a monitor's output limit of 4 KiB", step.name);
    // Monitors are users' code, so they get a tenant's share and not the cluster's right of way.
    let payer = Payer::tenant(TenantId::of_locker(LockerId::BACKGROUND));
    let AdmittedChain { chain, permit } =
        chain::admit_steps(node, payer, vec![step], RunKind::Inline).await?;
    let output = chain.filter(Reader::of([statistics(report).into()]), usize::MAX);
    let output = output.all(MONITOR_OUTPUT_MAX_BYTES, &permit.memory).await?;
    output
        .map(|bytes| bytes.to_vec().into())
        .ok_or_else(|| ErrorKind::FunctionFailed.because(too_long))
}

/// Describes a disk in one line of JSON. Users' functions rely on the fields' names.
fn statistics(DiskReport { entry, load, .. }: &DiskReport) -> String {
    let [rate, sizes, squares] = load.sums;
    let statistics = json!({
        "disk": entry.id.to_string(),
        "node": entry.node,
        "zone": entry.zone,
        "path": entry.path,
        "tier": entry.tier.as_str(),
        "failed": load.failed,
        "capacity_bytes": entry.capacity_bytes,
        "used_bytes": load.used_bytes,
        "free_bytes": load.free_bytes,
        "pieces": load.pieces,
        "requests_per_s": rate,
        "utilisation": sizes,
        "response_seconds": Load { rate, sizes, squares }.response_seconds(),
    });
    format!("{statistics}\n")
}
