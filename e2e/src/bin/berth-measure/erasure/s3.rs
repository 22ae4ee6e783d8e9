//! Large PUTs and GETs on Berth and on MinIO in turn, both at 4+2 on files, with no TLS.

use berth_e2e::Setup;
use serde_json::Value;

use super::table::{PeakBytes, Rates, Table, show_rate};
use super::{OBJECT_BYTES, Plan, scheme};
use crate::load::{Load, Store, berth};
use crate::minio::Minio;
use crate::s3::Endpoint;

const BUCKET: &str = "bucket";
const PUTS: Load = Load { operation: "put", size: OBJECT_BYTES, clients: 8 };
const GETS: Load = Load { operation: "get", ..PUTS };
const PUT_TARGET: f64 = 1.4;
/// Each disk has this much for each second of PUTs, which is room for 1.5 GiB of them a second.
const ROOM_BYTES_PER_S: u64 = 384 << 20;
/// A locker that takes more than this for each byte has had some of its PUTs replicated.
const EXPANSION_MAX: f64 = 1.53;

/// One store's bytes a second in one round.
struct Turn {
    put: f64,
    get: f64,
}

pub fn beside_minio(plan: &Plan, table: &mut Table) -> PeakBytes {
    let mut peak_bytes = vec![0; scheme().shards().into()];
    let mut berth = Vec::new();
    let mut minio = Vec::new();
    // The stores take turns to go first, as a disk may slow down once its cache is full.
    for round in 0..plan.rounds {
        let is_minio_first = round % 2 == 0;
        if is_minio_first {
            minio.push(on_minio(plan));
        }
        berth.push(on_berth(plan, &mut peak_bytes));
        if !is_minio_first {
            minio.push(on_minio(plan));
        }
    }
    let mut add = |subject, rate: fn(&Turn) -> f64, target| {
        let [coded, other] = [&berth, &minio].map(|turns| Vec::from_iter(turns.iter().map(rate)));
        let rates = Rates { coded: &coded, other: &other, other_name: "MinIO" };
        table.add_ratio(subject, rates, target);
    };
    add("S3 4 MiB PUTs", |turn| turn.put, Some(PUT_TARGET));
    add("S3 4 MiB GETs", |turn| turn.get, None);
    peak_bytes
}

/// The GETs go first, so that they do not run in the wake of the PUTs.
fn take_turn(store: &str, endpoint: &Endpoint, plan: &Plan) -> Turn {
    endpoint.prepare(BUCKET, GETS);
    let rate = |load: Load| endpoint.run(BUCKET, load, plan.seconds).ops_per_s * load.size as f64;
    let get = rate(GETS);
    let put = rate(PUTS);
    eprintln!("{store}: PUTs {}, GETs {}", show_rate(put), show_rate(get));
    Turn { put, get }
}

fn on_minio(plan: &Plan) -> Turn {
    let _minio = Minio::start(scheme());
    take_turn("MinIO", &Endpoint::of_peer(), plan)
}

fn on_berth(plan: &Plan, peak_bytes: &mut PeakBytes) -> Turn {
    let disk_bytes = ROOM_BYTES_PER_S * u64::from(plan.seconds + 1);
    let setup = Setup::new().without_tls().measuring().osds(scheme().shards().into());
    let cluster = setup.disk_size(&disk_bytes.to_string()).start();
    berth(&cluster, &["locker", "create", BUCKET, "--erasure", &scheme().to_string()]);
    let turn = take_turn("Berth", &Endpoint::of(&cluster), plan);

    let locker = berth(&cluster, &["locker", "show", BUCKET, "--json"]);
    let locker: Value = serde_json::from_str(&locker).expect("it is JSON");
    let bytes = |field: &str| locker[field].as_f64().expect("it is a number");
    let expansion = bytes("raw_bytes") / bytes("used_bytes");
    if expansion > EXPANSION_MAX {
        eprintln!("warning: Berth did not code all of that: it took {expansion:.2} bytes for each");
    }
    for (peak, osd) in peak_bytes.iter_mut().zip(&cluster.osds) {
        *peak = osd.process().peak_resident_bytes().max(*peak);
    }
    turn
}
