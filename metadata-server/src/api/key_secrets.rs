//! Access keys' secrets, on their way between the admin and the cluster. None is ever in the clear
//! on the wire or in the log.

use berth_auth::keyring::Keyring;
use berth_metadata_state::cluster::keys::Found;
use berth_protocol::Request;
use berth_protocol::metadata::{change, query};
use berth_types::error::require;
use berth_types::key::check_imported;
use berth_types::{ErrorKind, Result};

use super::authenticate::ProvedKey;

/// Checks a key that `admin` imports, and seals its secret for the log.
pub fn take_in(
    keyring: &Keyring,
    admin: &ProvedKey,
    imported: &mut change::ImportedKey,
) -> Result<()> {
    let key = admin.secret.unseal_key(&imported.id, &imported.sealed_secret)?;
    check_imported(&key)?;
    require(key.id() != admin.id, || format!("{} is the id of the admin's key", key.id()))?;
    imported.sealed_secret = keyring.seal_key(&key).into();
    Ok(())
}

/// A released client would take the generated secret of an imported key for the right one, so it is
/// refused.
pub fn of_generated(
    keyring: &Keyring,
    admin: &ProvedKey,
    found: Found,
) -> Result<<query::Key as Request>::Response> {
    if found.imported.is_some() {
        let message = format!(
            "key {} was imported: its secret needs a newer version of Berth",
            found.info.name
        );
        return Err(ErrorKind::Unsupported.because(message));
    }
    Ok((found.info, admin.mask_secret_of(keyring, &found.generated_id)))
}

pub fn of_imported(
    keyring: &Keyring,
    admin: &ProvedKey,
    found: Found,
) -> Result<<query::ImportedKey as Request>::Response> {
    let Found { generated_id, info, imported } = found;
    let Some(imported) = imported else {
        return Err(ErrorKind::NotFound.because(format!("key {} was not imported", info.name)));
    };
    let key = keyring.unseal_key(&imported.id, &imported.sealed_secret)?;
    let generated_secret = admin.mask_secret_of(keyring, &generated_id);
    Ok((info, admin.secret.seal_key(&key).into(), generated_id, generated_secret))
}
