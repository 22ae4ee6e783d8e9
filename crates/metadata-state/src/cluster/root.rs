//! The root's attributes and attached functions. They are stored as a locker's are, under an id
//! that no locker has.

use berth_types::Result;
use berth_types::attribute::Attributes;

use super::ClusterState;
use crate::keyspace::{ATTACHMENTS, LOCKER_ATTRIBUTES, ROOT};
use crate::record::Attached;

pub(crate) fn attributes(cluster: &ClusterState) -> Result<Attributes> {
    Ok(cluster.records.get(&LOCKER_ATTRIBUTES.key(ROOT))?.unwrap_or_default())
}

pub(crate) fn set_attributes(cluster: &mut ClusterState, attributes: &Attributes) {
    cluster.records.put(LOCKER_ATTRIBUTES.key(ROOT), attributes);
}

pub fn attached(cluster: &ClusterState) -> Result<Vec<Attached>> {
    if !cluster.globals.root_has_attachments {
        return Ok(Vec::new());
    }
    Ok(cluster.records.get(&ATTACHMENTS.key(ROOT.0))?.unwrap_or_default())
}

pub(crate) fn set_attached(cluster: &mut ClusterState, attached: Vec<Attached>) {
    cluster.globals.root_has_attachments = !attached.is_empty();
    cluster.records.put(ATTACHMENTS.key(ROOT.0), &attached);
}
