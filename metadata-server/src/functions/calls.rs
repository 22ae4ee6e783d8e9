//! Checks a call of a function, which is its name and its arguments.

use berth_auth::keyring::Keyring;
use berth_metadata_state::State;
use berth_metadata_state::function::catalog;
use berth_metadata_state::record::{Attached, Locker};
use berth_runtime::built_in::{self, BuiltIn, KEY_PREFIX};
use berth_types::function::{Call, Step, Trigger, check_args};
use berth_types::{ErrorKind, Result};

/// Checks a call that is to be attached. Its secret arguments, and a built-in's key, are sealed so
/// that the Raft log never holds them in the clear.
pub fn seal_call(keyring: &Keyring, mut call: Call, trigger: Trigger) -> Result<Attached> {
    let mut secrets = std::mem::take(&mut call.secret_args);
    let all_args = [&call.args[..], &secrets].concat();
    check_args(&all_args)?;
    let parsed = parse_built_in(&call.function, &all_args)?;
    let built_in = parsed.as_ref().map(|parsed| parsed.scope());
    if let Some(parsed) = parsed {
        match parsed.check() {
            Ok(()) => {}
            Err(error) if secrets.is_empty() => return Err(error),
            // The cause may quote an argument, and is shown to people who cannot read the secrets.
            Err(_) => {
                return Err(ErrorKind::Invalid.because(format!(
                    "{} cannot use its arguments; as some are secret, the cause is not shown",
                    call.function
                )));
            }
        }
        secrets.splice(..0, call.args.extract_if(.., |arg| arg.starts_with(KEY_PREFIX)));
    }
    let sealed = (!secrets.is_empty()).then(|| keyring.seal(&secrets).into());
    Ok(Attached { call: call.into(), trigger, built_in, sealed })
}

/// Resolves a call that a read of `locker` names. Its secret arguments are the reader's own, so
/// they are not sealed. A tenant may name its function `tenant.f` as just `f`.
pub fn resolve_read_call(state: &State, locker: &Locker, mut call: Call) -> Result<Step> {
    call.args.append(&mut call.secret_args);
    let built_in = parse_built_in(&call.function, &call.args)?.map(|parsed| parsed.scope());
    if built_in.is_none() {
        let own = locker.tenant().map(|tenant| format!("{tenant}.{}", call.function));
        call.function =
            own.filter(|own| catalog::code(state.lockers(), own).is_ok()).unwrap_or(call.function);
        catalog::require_tenant(state.lockers(), locker, &call.function)?;
    }
    catalog::resolve(
        state.lockers(),
        &Attached { call: call.into(), trigger: Trigger::Read, built_in, sealed: None },
    )
}

fn parse_built_in(function: &str, args: &[String]) -> Result<Option<BuiltIn>> {
    built_in::exists(function).then(|| BuiltIn::parse(function, args)).transpose()
}
