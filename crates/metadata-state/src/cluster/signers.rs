//! The public keys that are trusted to sign functions.

use berth_protocol::metadata::change;
use berth_types::function::Signer;
use berth_types::limits::{SIGNERS_MAX, check_count, check_label};
use berth_types::{ErrorKind, Result};

use super::ClusterState;
use super::access::Caller;
use crate::keyspace::SIGNERS;
use crate::record::Code;

pub fn all(cluster: &ClusterState) -> Result<Vec<Signer>> {
    let signers = cluster.records.scan(&SIGNERS.all(), &[], SIGNERS_MAX + 1)?;
    let signers = signers.into_iter().map(|(name, key)| {
        let mut signer = Signer::default();
        signer.name = name.text();
        signer.public_key = *key;
        signer
    });
    Ok(signers.collect())
}

/// The name of the key that signed `code`, if that is still trusted.
pub fn of_code(cluster: &ClusterState, code: &Code) -> Result<Option<String>> {
    let Some(key) = code.signer else { return Ok(None) };
    let signer = all(cluster)?.into_iter().find(|signer| signer.public_key == *key);
    Ok(signer.map(|signer| signer.name))
}

/// Trusts a key under a name, or stops trusting the key of that name.
pub(crate) fn trust(
    cluster: &mut ClusterState,
    caller: &Caller,
    change::Trust { name, key }: change::Trust,
) -> Result<()> {
    caller.require_admin("choose whose code is trusted")?;
    check_label("a signer", &name)?;
    match (key, cluster.records.get(&SIGNERS.key(&name))?) {
        (Some(key), Some(old)) if key != old => {
            let message = format!("{name} names another key: choose a new name, or remove that");
            return Err(ErrorKind::AlreadyExists.because(message));
        }
        (Some(key), _) => cluster.records.put(SIGNERS.key(&name), &key),
        (None, Some(_)) => cluster.records.delete(SIGNERS.key(&name)),
        (None, None) => {
            return Err(ErrorKind::NotFound.because(format!("no signer {name} is trusted")));
        }
    }
    check_count("trusted signers", all(cluster)?.len(), SIGNERS_MAX)
}
