//! Checks the calls that are to be attached, and seals their secrets.

use std::sync::Arc;

use berth_auth::keyring::Keyring;
use berth_metadata_state::State;
use berth_metadata_state::function::attachments::authorize_attach;
use berth_metadata_state::policy;
use berth_metadata_state::record::{Attached, Requester};
use berth_protocol::metadata::Change;
use berth_protocol::metadata::change::Attach;
use berth_runtime::built_in::{self, BuiltIn, KEY_PREFIX};
use berth_types::function::{Call, Trigger, check_args};
use berth_types::limits::{CHAIN_MAX, check_count};
use berth_types::tenant::Payer;
use berth_types::{ErrorKind, Result};

use super::calls::parse_built_in;
use super::payer_of_key;
use super::worker::Worker;
use crate::replicated::ReplicatedState;

pub struct Attacher {
    replicated: Arc<ReplicatedState>,
    /// Compiles the patterns of built-ins.
    worker: Worker,
}

impl Attacher {
    pub fn new(replicated: Arc<ReplicatedState>, own_address: String) -> Self {
        Self { replicated, worker: Worker::new(own_address) }
    }

    /// Takes the calls out of `attach`, and gives them back with their secrets sealed.
    pub async fn seal_calls(
        &self,
        who: Requester<'_>,
        attach: &mut Attach,
    ) -> Result<Vec<Attached>> {
        check_count("functions attached to one thing", attach.calls.len(), CHAIN_MAX)?;
        let payer = self.authorize(who, attach).await?;
        let mut sealed = Vec::new();
        for (call, trigger) in std::mem::take(&mut attach.calls) {
            sealed.push(self.seal_call(payer, call, trigger).await?);
        }
        Ok(sealed)
    }

    /// Checks what the state machine will, before any costly work. A misspelt cipher is refused
    /// here too: it is no built-in, so its key would reach the log unsealed.
    async fn authorize(&self, who: Requester<'_>, attach: &Attach) -> Result<Payer> {
        let change = Change::Attach(attach.clone());
        let check = |state: &State| {
            let caller = policy::caller(state.lockers(), who, policy::Request::Change(&change))?;
            let names = attach.calls.iter().map(|(call, _)| call.function.as_str());
            let added = names.filter(|name| !built_in::exists(name));
            authorize_attach(state.lockers(), &caller, attach.target.clone(), added)
        };
        Ok(match self.replicated.read_linearizable(check).await? {
            Some(locker) => Payer { locker: Some(locker.id), ..Payer::tenant(locker.tenant_id()) },
            None => payer_of_key(who.principal),
        })
    }

    async fn seal_call(&self, payer: Payer, call: Call, trigger: Trigger) -> Result<Attached> {
        let all_args = [&call.args[..], &call.secret_args].concat();
        check_args(&all_args)?;
        let parsed = parse_built_in(&call.function, &all_args)?;
        let built_in = parsed.as_ref().map(BuiltIn::scope);
        if let Some(parsed) = parsed {
            match self.worker.turn(payer).await?.run(|| parsed.check()).await {
                Ok(()) => {}
                Err(error) if call.secret_args.is_empty() => return Err(error),
                // The cause may quote an argument, and is shown to people who cannot read the
                // secrets.
                Err(_) => {
                    return Err(ErrorKind::Invalid.because(format!(
                        "{} cannot use its arguments; as some are secret, the cause is not shown",
                        call.function
                    )));
                }
            }
        }
        let (call, sealed) = seal_secrets(self.replicated.keyring()?, call);
        Ok(Attached { call: call.into(), trigger, built_in, sealed: sealed.map(Into::into) })
    }
}

/// Takes the secret arguments, and a built-in's key, out of `call`. They are sealed so that the
/// Raft log never holds them in the clear.
fn seal_secrets(keyring: &Keyring, mut call: Call) -> (Call, Option<Vec<u8>>) {
    let mut secrets = std::mem::take(&mut call.secret_args);
    if built_in::exists(&call.function) {
        secrets.splice(..0, call.args.extract_if(.., |arg| arg.starts_with(KEY_PREFIX)));
    }
    let sealed = (!secrets.is_empty()).then(|| keyring.seal(&secrets));
    (call, sealed)
}
