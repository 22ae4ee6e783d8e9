//! libFuzzer's entry, for the target that `BERTH_FUZZ_TARGET` names. `fuzz/run` builds and starts
//! it.
#![no_main]
#![allow(unsafe_code)]

use std::sync::LazyLock;

use berth_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("BERTH_FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("BERTH_FUZZ_TARGET names a target")
});

fn write_seed() {
    let corpus = std::env::var("BERTH_FUZZ_CORPUS").expect("BERTH_FUZZ_CORPUS names a directory");
    std::fs::write(format!("{corpus}/seed"), (TARGET.seed)()).expect("the corpus can be written");
}

libfuzzer_sys::fuzz_target!(init: write_seed(), |input: &[u8]| { _ = (TARGET.run)(input) });
