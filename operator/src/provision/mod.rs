//! Makes a Berth cluster match one resource. Every step can be repeated, and any can be cut short.

pub mod function;
pub mod locker;

use berth_types::function::BUILT_INS;

use crate::problem::{Problem, Reason, Result};
use crate::resource::{FunctionObject, KeyRef, Locker};

/// One namespace. It is all that a resource can reach, which is what keeps tenants apart.
pub trait Namespace: Sync {
    fn secret(&self, at: &KeyRef) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;
    fn config_map(&self, at: &KeyRef) -> impl Future<Output = Result<Option<Vec<u8>>>> + Send;
    fn locker(&self, name: &str) -> impl Future<Output = Result<Option<Locker>>> + Send;
    fn function(&self, name: &str) -> impl Future<Output = Result<Option<FunctionObject>>> + Send;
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
