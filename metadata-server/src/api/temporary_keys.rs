//! Issues temporary keys, and tells a gateway the secret of one.

use berth_metadata_state::State;
use berth_metadata_state::cluster::{access, temporary};
use berth_metadata_state::record::{Narrowing, Principal};
use berth_policy::Policy;
use berth_protocol::metadata::query::{Assume, Issued, Redeem};
use berth_types::version::FormatVersion;
use berth_types::{ErrorKind, Result};

use super::authenticate::{Authenticator, ProvedKey};

pub async fn assume(
    authenticator: &Authenticator,
    key: &ProvedKey,
    request: Assume,
) -> Result<Issued> {
    let replicated = &authenticator.replicated;
    replicated.require_active(FormatVersion(2), "a temporary key").await?;
    let authorize = |state: &State| temporary::authorize(state.cluster(), &key.principal, &request);
    let terms = replicated.read_linearizable(authorize).await?;
    let policy = request.policy.as_deref().map(Policy::of_session).transpose()?;
    let narrowing = Narrowing { session: request.session, identity: request.identity, policy };
    let token = authenticator.tokens()?.make(terms.parent, terms.expires, narrowing);
    issue(authenticator, key, token, terms.parent_name)
}

pub async fn redeem(
    authenticator: &Authenticator,
    key: &ProvedKey,
    Redeem { token }: Redeem,
) -> Result<Issued> {
    if key.principal != Principal::Admin {
        return Err(ErrorKind::Denied.because("only the admin's key may read a key's secret"));
    }
    let parent_name = |state: &State| {
        let opened = authenticator.tokens()?.open(&token)?;
        Ok(access::identify(state.cluster(), &opened.principal)?.name().to_owned())
    };
    let parent = authenticator.replicated.read_linearizable(parent_name).await;
    // The caller would take this kind of error to be about its own key.
    let parent = parent.map_err(|error| match error.kind() {
        _ if error == access::temporary_key_expired() => {
            ErrorKind::Expired.because(error.to_string())
        }
        ErrorKind::Unauthenticated => ErrorKind::NotFound.because(error.to_string()),
        _ => error,
    })?;
    issue(authenticator, key, token, parent)
}

fn issue(
    authenticator: &Authenticator,
    to: &ProvedKey,
    token: String,
    parent: String,
) -> Result<Issued> {
    let opened = authenticator.tokens()?.open(&token)?;
    Ok(Issued {
        secret: to.mask_secret_of(authenticator.replicated.keyring()?, &opened.id),
        id: opened.id,
        token,
        expires_unix_ms: opened.expires.unix_ms,
        parent,
        session: opened.narrowing.session,
    })
}
