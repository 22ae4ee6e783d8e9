//! A locker's lifecycle rules.

use berth_protocol::metadata::{change, query};
use berth_types::lifecycle::{LifecycleRule, check_rules};
use berth_types::{ErrorKind, Result};

use crate::Locker;

impl Locker {
    /// Its lifecycle rules, in the order in which they were given.
    pub async fn lifecycle(&self) -> Result<Vec<LifecycleRule>> {
        match self.cluster.query(query::Lifecycle { locker: self.name.clone() }).await {
            // A leader that does not know of rules has none, but the locker must still exist.
            Err(error) if error.kind() == ErrorKind::Unsupported && self.has_no_rules().await? => {
                Ok(Vec::new())
            }
            outcome => outcome,
        }
    }

    /// Replaces all its lifecycle rules, of which it may have 1,000. They apply to what it holds
    /// already too, and **what is due is deleted at once**. The key needs the permissions `write`,
    /// `remove` and `set-attr`.
    ///
    /// A transition fails with [`ErrorKind::TooFewDisks`] if its tier cannot hold all the replicas,
    /// and with [`ErrorKind::Invalid`] if the locker has a reservation.
    ///
    /// ```no_run
    /// use berth_client::{LifecycleRule, When};
    ///
    /// # async fn run(locker: berth_client::Locker) -> berth_client::Result<()> {
    /// let mut rule = LifecycleRule::new("old logs");
    /// rule.filter.prefix = "logs/".into();
    /// rule.expiration = Some(When::Days(30));
    /// locker.set_lifecycle(vec![rule]).await
    /// # }
    /// ```
    pub async fn set_lifecycle(&self, rules: Vec<LifecycleRule>) -> Result<()> {
        check_rules(&rules)?;
        let clears = rules.is_empty();
        match self.cluster.change(change::SetLifecycle { locker: self.name.clone(), rules }).await {
            // A cluster of format version 1 has no rules to clear.
            Err(error) if clears && error.kind() == ErrorKind::Unsupported => {
                self.info().await.map(drop)
            }
            outcome => outcome,
        }
    }

    /// Removes all its lifecycle rules, if it has any. What they have moved stays where it is.
    pub async fn clear_lifecycle(&self) -> Result<()> {
        self.set_lifecycle(Vec::new()).await
    }

    async fn has_no_rules(&self) -> Result<bool> {
        Ok(self.info().await?.lifecycle_rules.is_none())
    }
}
