//! Finds the version of a function that a call means.
//!
//! A function is the object `NAME` in the functions' locker. When it is replaced, the old version
//! stays as the object `NAME@HASH`.

use berth_types::error::require;
use berth_types::function::{
    CodeHash, FunctionInfo, FunctionLimits, Step, TENANT_ATTRIBUTE, check_args, parse_reference,
};
use berth_types::{Error, ErrorKind, Result};

use crate::cluster::{lockers, signers};
use crate::extent::extents;
use crate::keyspace::OBJECTS;
use crate::locker::{LockerState, objects};
use crate::record::{Attached, Code, Extent, Locker, Object, bare_name, version_name};

struct FunctionVersion {
    locker: Locker,
    object: Object,
    code: Code,
}

fn no_function(reference: &str) -> Error {
    ErrorKind::FunctionFailed
        .because(format!("there is no function {reference}: see `berth function list`"))
}

/// The only tenant in whose lockers a function runs, if it has one.
fn tenant_of(function: &Object) -> Option<String> {
    let tenant = function.attributes.get(&TENANT_ATTRIBUTE.into());
    tenant.map(|tenant| String::from_utf8_lossy(tenant).into_owned())
}

/// The version that `NAME` or `NAME@HASH` means. The hash may be cut short.
fn find(state: &LockerState, reference: &str) -> Result<FunctionVersion> {
    let (name, digits) = parse_reference(reference)?;
    let absent = || no_function(reference);
    let locker = lockers::of_functions(state.cluster())?.ok_or_else(absent)?;
    let mut found = Vec::from_iter(objects::find(state, &locker, name)?);
    if let Some(digits) = digits {
        found.retain(|current| {
            current.code().is_some_and(|code| hex::encode(*code.hash).starts_with(digits))
        });
        let older = state.scan(&OBJECTS.key(locker.id).bytes(reference), &[], 2)?;
        found.extend(older.into_iter().map(|(_, object)| object));
    }
    require(found.len() < 2, || format!("{reference} fits two versions: give more digits"))?;
    let object = found.pop().ok_or_else(absent)?;
    let code = object.code().ok_or_else(absent)?;
    Ok(FunctionVersion { locker, object, code })
}

pub fn code(state: &LockerState, reference: &str) -> Result<Code> {
    Ok(find(state, reference)?.code)
}

/// Where the bytes of one version are.
pub fn code_extents(
    state: &LockerState,
    name: &str,
    hash: CodeHash,
) -> Result<(Locker, Vec<Extent>)> {
    let FunctionVersion { locker, object, .. } = find(state, &version_name(name, hash))?;
    Ok((locker, extents::overlapping(state, &object.extent_map, 0..object.size, usize::MAX)?))
}

/// Checks that the function may run in `locker`. Another tenant's looks as if it did not exist.
pub fn require_tenant(state: &LockerState, locker: &Locker, reference: &str) -> Result<()> {
    match tenant_of(&find(state, reference)?.object) {
        Some(tenant) if locker.tenant() != Some(&tenant) => Err(no_function(reference)),
        _ => Ok(()),
    }
}

/// Binds a call to the version that it means now.
pub fn resolve(state: &LockerState, attached: &Attached) -> Result<Step> {
    let Attached { call, built_in, sealed, .. } = attached;
    check_args(&call.args)?;
    let (name, _) = parse_reference(&call.function)?;
    let (code, scope, limits) = match built_in {
        Some(scope) => (None, *scope, FunctionLimits::default()),
        None => {
            let code = code(state, &call.function)?;
            (Some(code.hash), code.scope, code.limits.into())
        }
    };
    Ok(Step {
        name: name.to_owned(),
        code,
        scope,
        args: call.args.clone(),
        sealed: sealed.clone(),
        limits,
    })
}

/// As the API shows the version that is the object `name`.
pub(crate) fn info(state: &LockerState, name: &str, object: &Object) -> Result<FunctionInfo> {
    let mut info = FunctionInfo::default();
    info.name = bare_name(name).into();
    info.current = info.name == name;
    info.size = object.size;
    info.added_unix_ms = object.modified_unix_ms;
    if let Some(code) = object.code() {
        info.hash = hex::encode(*code.hash);
        info.scope = code.scope;
        info.limits = code.limits.into();
        info.tenant = tenant_of(object);
        info.signer = signers::of_code(state.cluster(), &code)?;
    }
    Ok(info)
}
