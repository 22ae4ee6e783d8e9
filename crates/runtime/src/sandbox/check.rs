//! Tells a WASI command from all else, without compiling it.

use berth_types::limits::MODULE_MAX_BYTES;
use berth_types::{ErrorKind, Result};
use wasmtime::wasmparser::types::{EntityType, TypesRef};
use wasmtime::wasmparser::{CompositeInnerType, ValType, Validator};

use super::FEATURES;
use super::imports::{IMPORTS, MODULE};

const BUILD: &str = "build it for WASI preview 1 (wasm32-wasip1, or GOOS=wasip1)";

/// Checks that `code` is a WASI preview 1 command, and says what is wrong if not.
pub fn check_module(code: &[u8]) -> Result<()> {
    check(code).map_err(|cause| {
        ErrorKind::Invalid.because(format!("the code is not a WASI command: {cause}"))
    })
}

fn check(code: &[u8]) -> Result<(), String> {
    match code {
        _ if code.len() > MODULE_MAX_BYTES => return Err("it is over the limit of 16 MiB".into()),
        [] => return Err("it is empty".into()),
        [0, b'a', b's', b'm', _, _, 1, 0, ..] => return Err(format!("it is a component: {BUILD}")),
        [0, b'a', b's', b'm', ..] => {}
        [0x7f, b'E', b'L', b'F', ..] => {
            return Err(format!("it is native or precompiled: {BUILD}"));
        }
        _ => return Err(format!("it is not binary WebAssembly: {BUILD}")),
    }
    let types = Validator::new_with_features(FEATURES).validate_all(code);
    let types = types.map_err(|error| format!("it is not valid: {:.200}", error.to_string()))?;
    let types = types.as_ref();
    for (module, name, entity) in types.core_imports().into_iter().flatten() {
        let known = IMPORTS.iter().find(|(known, _)| module == MODULE && *known == name);
        let Some((_, parameters)) = known else {
            return Err(format!("it imports {module:.60}.{name:.60}, which WASI lacks: {BUILD}"));
        };
        if !has_type(types, entity, parameters, if name == "proc_exit" { "" } else { "i" }) {
            return Err(format!("it imports {name} with the wrong type"));
        }
    }
    let export =
        |wanted| types.core_exports()?.find(|(name, _)| *name == wanted).map(|(_, entity)| entity);
    match (export("_start"), export("memory")) {
        (None, _) => {
            Err("it exports no _start, so it is a library: give it a main function".into())
        }
        (Some(start), _) if !has_type(types, start, "", "") => {
            Err("its _start must be a function with no parameters or results".into())
        }
        (_, Some(EntityType::Memory(_))) => Ok(()),
        _ => Err("it exports no memory".into()),
    }
}

fn has_type(types: TypesRef, entity: EntityType, parameters: &str, results: &str) -> bool {
    let EntityType::Func(id) = entity else { return false };
    let CompositeInnerType::Func(function) = &types[id].composite_type.inner else { return false };
    let same = |found: &[ValType], wanted: &str| {
        let wanted =
            wanted.chars().map(|code| if code == 'i' { ValType::I32 } else { ValType::I64 });
        found.iter().copied().eq(wanted)
    };
    same(function.params(), parameters) && same(function.results(), results)
}
