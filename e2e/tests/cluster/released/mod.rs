//! This build beside the released one, which `e2e/released/test` builds and names.

mod replay;
mod rolling;
mod traffic;

use std::path::PathBuf;

use berth_e2e::{Setup, released};

use crate::fixture::succeeds;

fn old_berth() -> PathBuf {
    released().join("berth")
}

#[test]
#[ignore = "needs the released build: run e2e/released/test"]
fn the_released_examples_still_apply_without_kubernetes() {
    let cluster = Setup::new().start();
    for (file, locker) in [("locker.yaml", "checkpoints"), ("functions.yaml", "archive")] {
        let example = released().join("source/examples").join(file);
        succeeds(&cluster, &["apply", "-f", example.to_str().unwrap(), "--secrets", "secrets"]);
        succeeds(&cluster, &["locker", "show", locker]);
    }
}
