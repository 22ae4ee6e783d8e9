//! Holds the source to the order of layers that `lib.rs` states.

use std::fs;
use std::path::{Path, PathBuf};

fn source_dir() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

/// The layers in the table in `lib.rs`, from the bottom.
fn stated_layers() -> Vec<&'static str> {
    let rows = include_str!("../lib.rs").lines().filter_map(|line| line.strip_prefix("//! | `"));
    rows.filter_map(|row| row.split('`').next()).collect()
}

fn files_under(path: PathBuf) -> Vec<PathBuf> {
    if path.is_file() {
        return vec![path];
    }
    fs::read_dir(path).unwrap().flat_map(|entry| files_under(entry.unwrap().path())).collect()
}

/// What `source` takes from outside its own layer: the first name of each path from the crate's
/// root. `supers` is how many times `super::` leads from its module to that root.
fn imports(source: &str, supers: usize) -> Vec<String> {
    let code = source.lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = code.collect::<String>().replace(&"super::".repeat(supers), "crate::");
    let first_name =
        |path: &str| path.chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    code.split("crate::").skip(1).map(first_name).collect()
}

#[test]
fn each_layer_imports_only_from_those_below_it() {
    let layers = stated_layers();
    let mut faults = Vec::new();
    for path in files_under(source_dir()) {
        let module = path.strip_prefix(source_dir()).unwrap().with_extension("");
        let names: Vec<_> = module
            .iter()
            .map(|name| name.to_str().unwrap())
            .filter(|name| *name != "mod")
            .collect();
        if matches!(names[0], "lib" | "tests") {
            continue;
        }
        let Some(own) = layers.iter().position(|layer| *layer == names[0]) else {
            panic!("{} is in no layer that lib.rs lists", path.display());
        };
        // A path must name its layer, so neither `crate::{..}` nor a re-export at the root passes.
        for import in imports(&fs::read_to_string(&path).unwrap(), names.len()) {
            if !layers[..=own].contains(&import.as_str()) {
                faults.push(format!("{} imports crate::{import}", module.display()));
            }
        }
    }
    assert!(faults.is_empty(), "these do not name a lower layer: {faults:#?}");
}

#[test]
fn an_import_is_found_however_it_reaches_the_root() {
    let source = "// crate::said
        use crate::gc::purge;
        use super::own;
        use super::super::object::put;
        use crate::{a, b};";
    assert_eq!(imports(source, 2), ["gc", "object", ""]);
}
