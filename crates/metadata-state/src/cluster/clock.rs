//! The cluster's time and its active format version, which only commands move.

use berth_types::version::FormatVersion;

use super::{ClusterState, revocation};
use crate::record::Command;

/// Takes in what every command carries. The first command of all founds the cluster.
pub fn begin_command(cluster: &mut ClusterState, command: &Command, stamp: FormatVersion) {
    let globals = &mut cluster.globals;
    if globals.format_version == FormatVersion::NONE {
        globals.format_version = stamp;
        globals.created_unix_ms = command.unix_ms;
    }
    if command.read_ms < globals.read_ms {
        globals.longer_until = globals.writes_end();
    }
    globals.read_ms = command.read_ms;
    cluster.unix_ms = command.unix_ms;
}

pub fn tick(cluster: &mut ClusterState, elapsed_ms: u64) {
    cluster.globals.now = cluster.globals.now.plus_ms(elapsed_ms);
    revocation::rotate_key_if_due(cluster);
}

pub fn activate(cluster: &mut ClusterState, version: FormatVersion) {
    cluster.globals.format_version = cluster.globals.format_version.max(version);
}
