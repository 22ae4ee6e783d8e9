//! What one tenant's functions can take from another's, on a node and on the leader.

use std::time::Duration;

use berth_client::{
    Client, ErrorKind, FunctionOptions, Grant, LockerOptions, Object, ObjectReader, Permission,
    Permissions, ReadOptions, Scope, Trigger,
};
use berth_e2e::{Setup, until};

use super::{assert_says, call, errors_of, log, modules, through};
use crate::fixture::{STRIPE, connect_as, create_locker, refusal, start};

/// An object of zeros that is too long for a stream of it to end unread.
async fn long_object(client: &Client, tenant: &str, locker: &str) -> Object {
    let options = LockerOptions::new().owner(Some(format!("{tenant}/{locker}")));
    let object = create_locker(client, locker, options).await.object("zeros");
    object.write_at(1 << 30, "end").await.unwrap();
    object
}

async fn open_through(object: &Object, function: &str) -> ObjectReader {
    object.open_with(.., ReadOptions::new().function(call(function))).await.unwrap()
}

#[tokio::test]
async fn paused_readers_in_many_lockers_leave_another_tenant_its_filters_and_codecs() {
    let (cluster, client, locker) =
        start(Setup::new().osds(1).env("BERTH_FUNCTION_RUNS", "4")).await;
    let node = &cluster.osds[0];
    client.functions().add("flip", modules::xor(1), Scope::Object, None).await.unwrap();
    let mut paused = tokio::task::JoinSet::new();
    for number in 0..6 {
        let object = long_object(&client, "hog", &format!("hog-{number}")).await;
        let mut reader = open_through(&object, "flip").await;
        paused.spawn(async move {
            reader.next_bytes().await.unwrap();
            std::future::pending::<()>().await;
        });
    }
    until("two streams run and four wait", async || {
        node.metric("berth_osd_filters_running") == Some(2.0)
            && node.metric("berth_osd_functions_waiting") == Some(4.0)
    })
    .await;

    locker.attachments().attach(call("zstd"), Trigger::Write).await.unwrap();
    let text = log(20_000);
    let object = locker.object("log");
    object.put(text.clone()).await.unwrap();
    assert_eq!(through(&object, "select match=ERROR").await.unwrap(), errors_of(&text));

    drop(paused);
    let used = || node.metric("berth_osd_function_memory_bytes{state=\"used\"}").unwrap();
    until("only the compiled module is left in memory", async || used() == f64::from(256 << 10))
        .await;
}

#[tokio::test]
async fn a_module_takes_of_the_budget_what_it_uses_and_is_refused_past_its_share() {
    let (_cluster, client, locker) =
        start(Setup::new().osds(1).env("BERTH_FUNCTION_BUDGET", "512Mi")).await;
    let object = locker.object("o");
    object.put("abc").await.unwrap();
    // The limits of these eight add up to twice the budget.
    client.functions().add("flip", modules::xor(1), Scope::Object, None).await.unwrap();
    let chain = (0..8).fold(ReadOptions::new(), |options, _| options.function(call("flip")));
    assert_eq!(object.open_with(.., chain).await.unwrap().into_bytes().await.unwrap(), "abc");

    let grows = modules::command("(drop (memory.grow (i32.const 1600)))");
    client.functions().add("grows", grows, Scope::Object, None).await.unwrap();
    assert_says(through(&object, "grows").await, "need over 76 MiB");
}

#[tokio::test]
async fn a_loop_meets_the_wall_time_limit_and_a_paused_reader_does_not() {
    let setup = Setup::new()
        .osds(1)
        .env("BERTH_FUNCTION_CPU_TIME", "1h")
        .env("BERTH_FUNCTION_WALL_TIME", "2s");
    let (cluster, client, locker) = start(setup).await;
    let loops = modules::unruly("(loop $again (br $again))");
    client.functions().add("loops", loops, Scope::Object, None).await.unwrap();
    client.functions().add("flip", modules::xor(1), Scope::Object, None).await.unwrap();
    let zeros = locker.object("zeros");
    zeros.write_at(16 << 20, "end").await.unwrap();
    let mut paused = open_through(&zeros, "flip").await;
    paused.next_bytes().await.unwrap();

    assert_says(through(&zeros, "loops").await, "passed its wall time limit of 2s");
    paused.copy_to(tokio::io::sink()).await.unwrap();
    let node = &cluster.osds[0];
    until("the places are free", async || node.metric("berth_osd_filters_running") == Some(0.0))
        .await;
}

#[tokio::test]
async fn a_client_has_only_so_many_streams_open() {
    let (cluster, client, locker) =
        start(Setup::new().osds(1).env("BERTH_FUNCTION_RUNS", "256")).await;
    // It writes for ever, and reads nothing.
    let body =
        "(loop $again (call $write (i32.const 1) (i32.const 0) (i32.const 65536)) (br $again))";
    client.functions().add("babbles", modules::command(body), Scope::Object, None).await.unwrap();
    locker.object("o").write_at(STRIPE as u64, "end").await.unwrap();
    let config = cluster.config().timeout(Duration::from_secs(3));
    let object = Client::connect(config).await.unwrap().locker("data").object("o");
    let mut open = Vec::new();
    for _ in 0..64 {
        open.push_mut(open_through(&object, "babbles").await).next_bytes().await.unwrap();
    }
    let mut next = open_through(&object, "babbles").await;
    assert_says(next.next_bytes().await, "has 64 streams through functions open");
    open.pop();
    assert!(next.next_bytes().await.unwrap().is_some());
}

#[tokio::test]
async fn the_leader_authorizes_before_it_looks_at_a_call_or_a_module() {
    let (cluster, client, _) = start(Setup::new().osds(1)).await;
    let mut options = FunctionOptions::default();
    options.tenant = Some("other".into());
    client.functions().add_with("theirs", modules::xor(1), options).await.unwrap();
    let key_with = async |name, permissions: Permissions| {
        let grant = Grant::locker("data", permissions);
        connect_as(&cluster, client.create_key(name, [grant]).await.unwrap()).await
    };

    let reader = key_with("reader", [Permission::Read].into()).await;
    for words in ["select match=(", "theirs", "absent"] {
        let attached = reader.locker("data").attachments().attach(call(words), Trigger::Read).await;
        assert_eq!(refusal(attached), ErrorKind::Denied, "{words}");
    }
    assert_eq!(
        refusal(reader.locker("berth.functions").object("f").put("").await),
        ErrorKind::NoSuchLocker
    );

    let owner = key_with("owner", [Permission::SetAttr, Permission::FunExe].into()).await;
    let attachments = owner.locker("data").attachments();
    for name in ["theirs", "absent"] {
        let calls = [name, "select match=("].map(|words| (call(words), Trigger::Read));
        assert_says(attachments.replace(calls).await, &format!("there is no function {name}:"));
    }
    assert_says(
        attachments.attach(call("select match=("), Trigger::Read).await,
        "cannot use the pattern",
    );
}
