//! Makes a Berth cluster match one resource. Every step can be repeated, and any can be cut short.

mod access;
mod clone;
pub mod function;
mod history;
mod key;
pub mod locker;
mod names;
pub mod snapshot;

use berth_client::{Client, LockerInfo};
use berth_types::function::BUILT_INS;
use berth_types::limits::check_label;

use crate::problem::{Problem, Reason, Result, if_present};
use crate::resource::{FunctionObject, KeyRef, Locker, LockerSnapshot};

/// One namespace. It is all that a resource can reach, which is what keeps tenants apart.
pub trait Namespace: Sync {
    fn secret(&self, at: &KeyRef) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;
    fn config_map(&self, at: &KeyRef) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;
    fn locker(&self, name: &str) -> impl Future<Output = Result<Option<Locker>>> + Send;
    fn function(&self, name: &str) -> impl Future<Output = Result<Option<FunctionObject>>> + Send;
    fn snapshot(&self, name: &str) -> impl Future<Output = Result<Option<LockerSnapshot>>> + Send;
}

/// The locker that this Locker names. It may be one that the namespace does not hold.
async fn locker_name_of(namespace: &impl Namespace, resource: &str) -> Result<String> {
    let name = namespace.locker(resource).await?.ok_or_else(|| no_locker(resource))?.locker_name();
    check_label("a locker", &name)?;
    Ok(name)
}

/// The locker of this name, if Berth records it as the tenant's. A spec or a status can name any
/// locker, so this is what keeps a namespace from the snapshots and clones of another's data.
async fn of_tenant(client: &Client, tenant: &str, name: &str) -> Result<Option<LockerInfo>> {
    Ok(if_present(client.locker(name).info().await)?.filter(|info| info.tenant() == Some(tenant)))
}

/// A call on a locker that is being filled would wait, and keep other resources from their turn.
fn require_filled(info: &LockerInfo) -> Result<()> {
    match info.task {
        Some(task) => Err(Reason::Filling.because(format!("locker {} is still {task}", info.name))),
        None => Ok(()),
    }
}

fn no_locker(resource: &str) -> Problem {
    missing(format!("Locker {resource} that holds a locker"))
}

fn missing(what: String) -> Problem {
    Reason::SourceMissing.because(format!("this namespace has no {what}"))
}

fn built_in(name: &str) -> Result<String> {
    let unknown = || format!("{name:?} is not one of the built-ins, {}", BUILT_INS.join(", "));
    BUILT_INS
        .contains(&name)
        .then(|| name.to_owned())
        .ok_or_else(|| Reason::InvalidSpec.because(unknown()))
}
