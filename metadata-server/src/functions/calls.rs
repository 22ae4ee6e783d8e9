//! Resolves a call of a function, which is its name and its arguments.
//!
//! This runs under the state's lock, so it compiles no pattern. It only sorts the arguments, which
//! are at most 4 KiB, and an osd-node finds what else is wrong with them.

use berth_metadata_state::State;
use berth_metadata_state::function::catalog;
use berth_metadata_state::record::{Attached, Locker};
use berth_runtime::built_in::{self, BuiltIn};
use berth_types::Result;
use berth_types::function::{Call, Step, Trigger};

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

pub fn parse_built_in(function: &str, args: &[String]) -> Result<Option<BuiltIn>> {
    built_in::exists(function).then(|| BuiltIn::parse(function, args)).transpose()
}
