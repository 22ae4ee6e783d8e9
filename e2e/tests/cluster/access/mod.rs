//! Who may do what, and who did: keys, policies, encryption and the audit log.

mod audit_log;
mod encryption;
mod operations;
mod own_lockers;
mod policies;
mod principals;
mod settings;

use berth_client::{Client, TemporaryKey};
use berth_e2e::Cluster;
use serde_json::{Value, json};

/// A policy with these statements.
fn document(statements: impl IntoIterator<Item = Value>) -> String {
    json!({"Version": "2012-10-17", "Statement": Value::from_iter(statements)}).to_string()
}

async fn connect_with(cluster: &Cluster, key: TemporaryKey) -> Client {
    Client::connect(cluster.config().temporary_key(key)).await.unwrap()
}
