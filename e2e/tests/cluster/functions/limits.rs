//! Functions that misbehave.

use berth_client::{ErrorKind, ReadOptions, Scope};
use berth_e2e::Setup;

use super::{assert_says, call, modules, save, through, try_cli};
use crate::fixture::{noise, start};

const OUTPUT: &str = "(call $write (i32.const 1) (i32.const 0) (i32.const 65536))";

#[tokio::test]
async fn each_limit_is_named_with_the_functions_stderr_and_the_node_lives() {
    let setup = Setup::new()
        .osds(1)
        .env("BERTH_FUNCTION_CPU_TIME", "1s")
        .env("BERTH_FUNCTION_WALL_TIME", "1h");
    let (cluster, client, locker) = start(setup).await;
    let object = locker.object("o");
    object.put("input").await.unwrap();
    let sleep = "(i64.store (i32.const 536) (i64.const 100000000))
        (loop $again (drop (call $poll (i32.const 512) (i32.const 600) (i32.const 1) (i32.const 8))) (br $again))";
    let open = "(call $exit (call $open (i32.const 3) (i32.const 0) (i32.const 256) (i32.const 4) (i32.const 0)
        (i64.const -1) (i64.const -1) (i32.const 0) (i32.const 8)))";
    for (body, says) in [
        ("(loop $again (br $again))", "passed its CPU time limit of 1s"),
        (
            "(loop $again (drop (call $random (i32.const 1024) (i32.const 500000))) (br $again))",
            "passed its CPU time limit of 1s",
        ),
        (sleep, "passed its sleep limit of 1s"),
        ("(call $deeper)", "passed its stack limit"),
        (
            "(loop $again (drop (memory.grow (i32.const 99))) (br $again))",
            "passed its memory limit of 128 MiB",
        ),
        (&format!("(loop $again {OUTPUT} (br $again))"), "passed its output limit of 64 MiB"),
        ("(unreachable)", "trapped"),
        ("(call $write (i32.const 1) (i32.const -9) (i32.const 99))", "outside its memory"),
        (open, "ended with status 76"),
    ] {
        let code = modules::unruly(body);
        client.functions().add("unruly", code.clone(), Scope::Object, None).await.unwrap();
        let error = through(&object, "unruly").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::FunctionFailed);
        save(&cluster, "unruly.wasm", &code);
        let local = try_cli(&cluster, "function run unruly.wasm --function-cpu-time 1s", b"input");
        assert_eq!(local.status.code(), Some(1));
        for said in [error.to_string(), String::from_utf8(local.stderr).unwrap()] {
            assert!(said.contains(says) && said.contains("its stderr: last words"), "{said}");
        }
        assert_eq!(object.get().await.unwrap(), "input");
    }
}

#[tokio::test]
async fn a_failure_midway_is_never_the_end_of_the_output() {
    let (cluster, client, locker) = start(Setup::new()).await;
    let object = locker.object("o");
    object.put(noise(1, 4 << 20)).await.unwrap();
    client
        .functions()
        .add("fails", modules::fails_at_the_end(), Scope::Object, None)
        .await
        .unwrap();
    let mut reader =
        object.open_with(.., ReadOptions::new().function(call("fails"))).await.unwrap();
    assert!(reader.next_bytes().await.unwrap().is_some());
    assert_says(reader.copy_to(tokio::io::sink()).await, "ended with status 3");
    assert_says(reader.next_bytes().await, "ended with status 3");

    // A later function of the chain must not take it for the end either.
    let options = ReadOptions::new().function(call("fails")).function(call("sha256"));
    assert_says(object.open_with(.., options).await.unwrap().into_bytes().await, "status 3");
    for place in ["osd", "client"] {
        let output =
            try_cli(&cluster, &format!("get data/o out --function fails --at {place}"), b"");
        assert_eq!(output.status.code(), Some(1));
        assert!(!cluster.scratch().join("out").exists());
    }
}

#[tokio::test]
async fn a_stream_whose_node_dies_fails() {
    let (mut cluster, client, locker) = start(Setup::new().osds(1)).await;
    locker.object("o").write_at(1 << 30, "end").await.unwrap();
    client.functions().add("flip", modules::xor(1), Scope::Object, None).await.unwrap();
    let options = ReadOptions::new().function(call("flip"));
    let mut reader = locker.object("o").open_with(.., options).await.unwrap();
    reader.next_bytes().await.unwrap();
    cluster.osds[0].kill();
    assert_says(reader.copy_to(tokio::io::sink()).await, "lost the connection");
}

#[test]
fn a_module_that_takes_too_long_to_compile_is_stopped() {
    let cluster = Setup::new().osds(1).start();
    let branch = "(if (i32.load (local.get $n)) (then (local.set $n (call $read))))";
    save(&cluster, "slow.wasm", &modules::command(&branch.repeat(150_000)));
    let said = try_cli(&cluster, "function run slow.wasm --function-compile-time 1s", b"").stderr;
    let said = String::from_utf8(said).unwrap();
    assert!(said.contains("compile time limit of 1s"), "{said}");
}
