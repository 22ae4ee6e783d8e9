//! A client that writes under lifecycle rules while the faults strike, and remembers what the rules
//! must leave. A day lasts a second.

use std::time::Duration;

use berth_client::s3::Entry;
use berth_client::{
    Bytes, Client, Erasure, ErrorKind, LifecycleRule, LockerOptions, Noncurrent, Object, Result,
    StorageClass, Transition, Versioning, When,
};
use rand::random_range;
use tokio::time::sleep;

use super::{Workload, is_excused};
use crate::form::LARGE_WORDS;
use crate::{Coding, Violation, scheme};

/// The locker whose rules expire objects. It has versioning.
pub(crate) const EXPIRING: &str = "expiring";
/// The locker whose rule moves every object to `hdd`.
pub(crate) const COLD: &str = "cold";
/// More days than a run has seconds, and far fewer than a jump of the wall clock.
const OLD_AGE_DAYS: u32 = 10_000;
/// The prefix of the objects that are due from the start.
pub(crate) const DOOMED: &str = "doomed/";

/// The objects that no rule may delete: the locker, the name and the bytes of each.
#[derive(Default)]
pub struct Aging {
    spared: Vec<(&'static str, String, Bytes)>,
}

fn doomed_tags() -> Vec<(String, String)> {
    vec![("fate".into(), "doomed".into())]
}

/// A date in the past is due whatever the wall clock jumps to.
fn expiring_rules() -> Vec<LifecycleRule> {
    let mut by_name = LifecycleRule::new("by name");
    by_name.filter.prefix = DOOMED.into();
    by_name.expiration = Some(When::Date(0));
    let mut by_tag = LifecycleRule::new("by tag");
    by_tag.filter.tags = doomed_tags();
    by_tag.expiration = Some(When::Date(0));
    let mut by_age = LifecycleRule::new("by age");
    by_age.expiration = Some(When::Days(OLD_AGE_DAYS));
    by_age.noncurrent_expiration = Some(Noncurrent::new(1, None));
    let mut markers = LifecycleRule::new("markers");
    markers.expires_lone_markers = true;
    vec![by_name, by_tag, by_age, markers]
}

pub(crate) fn cold_rules() -> Vec<LifecycleRule> {
    let mut rule = LifecycleRule::new("to hdd");
    rule.filter.larger_than_bytes = Some(0);
    rule.transitions.push(Transition::new(When::Date(0), StorageClass::GlacierIr));
    vec![rule]
}

impl Aging {
    /// Makes the lockers and their rules. Call it before the faults.
    pub async fn prepare(client: &Client) -> Result<()> {
        client.create_locker(EXPIRING, LockerOptions::new().versioning(Versioning::On)).await?;
        client.locker(EXPIRING).set_lifecycle(expiring_rules()).await?;
        client.create_locker(COLD, LockerOptions::new()).await?;
        client.locker(COLD).set_lifecycle(cold_rules()).await
    }

    /// Changes the scheme of what has had its transition.
    pub async fn set_cold_scheme(client: &Client, scheme: Option<Erasure>) -> Result<()> {
        client.update_locker(COLD, LockerOptions::new().cold_erasure(scheme)).await.map(drop)
    }

    /// The cold scheme that a coded run ends with. It has one shard in each zone.
    pub fn last_cold_scheme() -> Erasure {
        scheme(2, 1)
    }

    /// Works in rounds until the workload stops.
    pub async fn gather(client: Client, workload: Workload) -> Result<Self, Violation> {
        let mut aging = Self::default();
        for round in 0.. {
            if workload.0.lock().stopped {
                break;
            }
            // Every other cold object of a coded run is large.
            let is_large = workload.coding() == Coding::On && round % 6 == 0;
            let bytes = workload.payload(if is_large { LARGE_WORDS } else { 200 }).to_bytes();
            let outcome = match round % 3 {
                0 => aging.write_cold(&client, round, bytes).await,
                1 => aging.write_young(&client, round, bytes).await,
                _ => aging.retag(&client, round, bytes).await,
            };
            if let Err(error) = outcome
                && !is_excused(error.kind())
                && error.kind() != ErrorKind::OutcomeUnknown
            {
                return Err(format!("a call under lifecycle rules failed: {error}"));
            }
            sleep(Duration::from_millis(random_range(20..300))).await;
        }
        Ok(aging)
    }

    /// The copy shares the first piece, and the append may come before the transition or after it.
    async fn write_cold(&mut self, client: &Client, round: u32, bytes: Bytes) -> Result<()> {
        let object = client.locker(COLD).object(round.to_string());
        let copy = client.locker(COLD).object(format!("copy of {round}"));
        object.put(bytes.clone()).await?;
        object.copy_to(&copy).await?;
        self.spared.push((COLD, copy.name().into(), bytes.clone()));
        sleep(Duration::from_millis(random_range(0..700))).await;
        object.append(bytes.clone()).await?;
        self.spared.push((COLD, object.name().into(), bytes.repeat(2).into()));
        Ok(())
    }

    /// It has an old version, which expires from under it.
    async fn write_young(&mut self, client: &Client, round: u32, bytes: Bytes) -> Result<()> {
        let locker = client.locker(EXPIRING);
        let doomed = locker.object(format!("{DOOMED}{round}"));
        let young = locker.object(format!("young/{round}"));
        young.put(bytes.clone()).await?;
        young.copy_to(&doomed).await?;
        young.copy_to(&young).await?;
        self.spared.push((EXPIRING, young.name().into(), bytes));
        Ok(())
    }

    /// Makes an object due, and takes that back. If that is in time, the object must stay.
    async fn retag(&mut self, client: &Client, round: u32, bytes: Bytes) -> Result<()> {
        let object = client.locker(EXPIRING).object(format!("tagged/{round}"));
        let set_tags = async |object: &Object, tags| Entry(object).relabel(None, Some(tags)).await;
        object.put(bytes.clone()).await?;
        set_tags(&object, doomed_tags()).await?;
        sleep(Duration::from_millis(random_range(0..700))).await;
        match set_tags(&object, Vec::new()).await {
            Ok(_) => self.spared.push((EXPIRING, object.name().into(), bytes)),
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// All that was to be spared reads as it was written. Call it once the faults have stopped.
    pub async fn check(&self, client: &Client) -> Result<(), Violation> {
        for (locker, name, bytes) in &self.spared {
            let read = client.locker(*locker).object(name).get().await;
            if read.as_ref() != Ok(bytes) {
                let found = read.map(|bytes| bytes.len());
                return Err(format!("a lifecycle rule has harmed {locker}/{name}: {found:?}"));
            }
        }
        Ok(())
    }

    /// What is in the locker with the transition.
    pub fn only_cold(mut self) -> Self {
        self.spared.retain(|(locker, ..)| *locker == COLD);
        self
    }

    /// How much it holds.
    pub fn summary(&self) -> String {
        let count = self.spared.len();
        if count == 0 { String::new() } else { format!(" spared={count}") }
    }
}
