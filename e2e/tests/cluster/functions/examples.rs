//! The programs in `functions/`, built as their README says.

use std::io::Write;
use std::process::Command;

use berth_e2e::{Cluster, Setup, until};

use super::{cli, errors_of, log};
use crate::fixture::{assert_same, disks, start};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../functions");

/// Whether `probe` succeeds. If not, the test is skipped, where that is allowed.
fn has(what: &str, probe: &mut Command) -> bool {
    let found = probe.output().is_ok_and(|output| output.status.success());
    if !found {
        assert!(std::env::var_os("BERTH_TEST_REQUIRE_ALL").is_none(), "{what} is missing");
        // The test harness would swallow `eprintln!`.
        writeln!(std::io::stderr(), "SKIPPED: {what} is missing").unwrap();
    }
    found
}

fn add(cluster: &Cluster, name: &str, scope: &str, compiler: &mut Command) {
    let output = compiler.arg("-o").arg(cluster.scratch().join("f.wasm")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    cli(cluster, &format!("function add {name} f.wasm --scope {scope}"), b"");
}

fn clang() -> Command {
    let mut clang = Command::new("clang-16");
    clang.args(["--target=wasm32-wasi", "--sysroot=/usr", "-O2"]).current_dir(SOURCES);
    clang
}

#[tokio::test]
async fn the_c_examples_work() {
    if !has(
        "clang-16 with wasi-libc",
        clang().args(["-xc", "-fsyntax-only", "-include", "wasi/api.h", "/dev/null"]),
    ) {
        return;
    }
    let (cluster, client, _) = start(Setup::new()).await;
    for (name, scope) in
        [("errors", "records"), ("crc32", "object"), ("rle", "piece"), ("fullness", "object")]
    {
        add(
            &cluster,
            name,
            scope,
            clang().args(["-Wall", "-Wextra", "-Werror", &format!("{name}.c")]),
        );
    }
    let text = log(20_000) + "a last ERROR";
    cli(&cluster, "function attach rle data --on write", b"");
    cli(&cluster, "put - data/log", text.as_bytes());
    assert_same(
        &cli(&cluster, "get data/log - --function errors", b""),
        errors_of(&text).as_bytes(),
        "errors",
    );
    assert_eq!(cli(&cluster, "get data/log - --function errors --arg last", b""), b"a last ERROR");
    cli(&cluster, "put - data/digits", b"123456789");
    assert_eq!(cli(&cluster, "get data/digits - --function crc32", b""), b"cbf43926\n");
    cli(&cluster, "put - data/run", &[7; 300]);
    assert_eq!(cli(&cluster, "get data/run - --raw", b""), [255, 7, 45, 7]);

    cli(&cluster, "function attach fullness / --every 1s", b"");
    let show = format!("attr get --disk {}", disks(&client).await[0].id);
    until("the monitor has run", async || {
        String::from_utf8_lossy(&cli(&cluster, &show, b"")).contains("% full")
    })
    .await;
}

#[tokio::test]
async fn the_go_example_works() {
    let go = |words: &[&str]| {
        let mut go = Command::new("go");
        go.args(words)
            .envs([("GOOS", "wasip1"), ("GOARCH", "wasm")])
            .current_dir(format!("{SOURCES}/words"));
        go
    };
    if !has("Go 1.21 or later", &mut go(&["list", "os"])) {
        return;
    }
    let (cluster, ..) = start(Setup::new().osds(1)).await;
    add(&cluster, "words", "object", &mut go(&["build", "-buildvcs=false"]));
    cli(&cluster, "put - data/log", log(20_000).as_bytes());
    assert_eq!(cli(&cluster, "get data/log - --function words", b""), b"100000\n");
}
