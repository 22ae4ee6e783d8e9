//! What the disks can take at 4+2 and with three replicas: large writes, and reservations.

use super::Plan;
use super::table::{PeakBytes, Rates, Table};
use super::testbed::{CODED, REPLICATED, Testbed, WRITES};

const SPEED_TARGET: f64 = 1.8;
/// Twice, less what the smaller requests of shards cost.
const RESERVABLE_TARGET: f64 = 1.9;

pub fn speed(plan: &Plan, table: &mut Table) -> PeakBytes {
    let testbed = Testbed::start(plan);
    let turn = |locker| {
        testbed.settle();
        testbed.rate(&format!("{locker} writes"), locker, WRITES, plan.seconds)
    };
    let (other, coded): (Vec<_>, Vec<_>) =
        (0..plan.rounds).map(|_| (turn(REPLICATED), turn(CODED))).unzip();
    let rates = Rates { coded: &coded, other: &other, other_name: "3 replicas" };
    table.add_ratio("4 MiB writes", rates, Some(SPEED_TARGET));
    testbed.finish(&[])
}

pub fn reservable(plan: &Plan, table: &mut Table) -> PeakBytes {
    let testbed = Testbed::start(plan);
    let [coded, other] = [CODED, REPLICATED].map(|locker| testbed.most_reservable(locker) as f64);
    let rates = Rates { coded: &[coded], other: &[other], other_name: "3 replicas" };
    table.add_ratio("bandwidth that can be reserved", rates, Some(RESERVABLE_TARGET));
    testbed.finish(&[])
}
