//! The calls on the attributes of one thing.

use std::sync::Arc;

use berth_protocol::metadata::{change, query};
use berth_types::Result;
use berth_types::attribute::{AttributeEdit, AttributeKey, Attributes, Target};

use super::object::changeable;
use crate::connection::Cluster;

/// The attributes of the cluster's root, a locker, an object, a list or a map. Each of these has
/// at most 256 of its users' attributes, in 32 KiB.
#[derive(Clone)]
pub struct AttributePages {
    cluster: Arc<Cluster>,
    target: Target,
}

impl AttributePages {
    pub(crate) fn new(cluster: Arc<Cluster>, target: Target) -> Self {
        Self { cluster, target }
    }

    /// All of them, the read-only pages included.
    pub async fn get(&self) -> Result<Attributes> {
        self.cluster.query(query::Attributes { target: self.target.clone() }).await
    }

    /// Sets these, and leaves the others.
    pub async fn set(&self, attributes: Attributes) -> Result<()> {
        self.edit([], attributes).await
    }

    /// Removes some and then sets some, in one step. Removing one that is absent is no error.
    pub async fn edit(
        &self,
        remove: impl IntoIterator<Item = AttributeKey>,
        set: Attributes,
    ) -> Result<()> {
        let edit = AttributeEdit { remove: remove.into_iter().collect(), set };
        self.cluster
            .change(change::EditAttributes { target: changeable(&self.target)?, edit })
            .await
    }
}
