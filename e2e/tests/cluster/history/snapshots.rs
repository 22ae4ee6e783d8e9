//! Reading, comparing and restoring a snapshot.

use std::fs;

use berth_client::ErrorKind;
use berth_e2e::Setup;
use serde_json::json;

use super::{assert_table, berth, fails_with, import_table, json};
use crate::fixture::{names, refusal, start};

#[tokio::test]
async fn a_snapshot_reads_wherever_a_locker_does_and_can_be_restored() {
    let (cluster, _, locker) = start(Setup::new().osds(1)).await;
    locker.object("log").put("one\ntwo\n").await.unwrap();
    import_table(&cluster, "data/table");
    for line in [
        "attr set data/log owner=ana",
        "list create data/chosen",
        "list insert data/chosen log",
        "map create data/sets",
        "map set data/sets train chosen",
        "snapshot create data@before",
        "rm data/table",
        "list destroy data/chosen",
    ] {
        berth(&cluster, line);
    }
    locker.object("log").put("three\n").await.unwrap();
    locker.object("new").put("new").await.unwrap();

    let check = |name: &str| {
        let said = |line: &str| berth(&cluster, &line.replace('L', name));
        assert_eq!(said("ls L"), "log\ntable\n");
        assert_eq!(said("get L/log -"), "one\ntwo\n");
        for place in ["osd", "client"] {
            let filtered = format!("get L/log - --function select --arg match=tw --at {place}");
            assert_eq!(said(&filtered), "two\n");
        }
        assert_eq!(said("attr get L/log owner"), "ana\n");
        assert_eq!(said("list members L/chosen"), "log\n");
        assert!(said("list ls L").contains("chosen") && said("map ls L").contains("sets"));
        assert_eq!(said("map get L/sets train"), "chosen\n");
        assert_table(&cluster, &format!("{name}/table"));
    };
    check("data@before");
    berth(&cluster, "get -r data@before/ out");
    assert_eq!(fs::read(cluster.scratch().join("out/log")).unwrap(), b"one\ntwo\n");
    fails_with(&cluster, "rm -r data@before/", "can only be read");
    let in_snapshot = locker.snapshot("before").object("log");
    assert_eq!(refusal(in_snapshot.put("x").await), ErrorKind::Invalid);

    let difference = |change, kind, name| json!({ "change": change, "kind": kind, "name": name });
    let wanted = [
        difference("removed", "list", "chosen"),
        difference("changed", "map", "sets"),
        difference("changed", "object", "log"),
        difference("added", "object", "new"),
        difference("removed", "object", "table"),
    ];
    assert_eq!(json(&cluster, "snapshot diff data@before"), json!(wanted));
    berth(&cluster, "snapshot create data@after");
    assert_eq!(json(&cluster, "snapshot diff data@before data@after"), json!(wanted));
    let shown = json(&cluster, "locker show data");
    assert!(shown["snapshots"] == 2 && shown["snapshot_bytes"].as_u64() > Some(8), "{shown}");

    berth(&cluster, "locker clone data@before trial");
    check("trial");
    berth(&cluster, "snapshot restore data@before");
    berth(&cluster, "snapshot delete data@before");
    check("data");
    assert_eq!(json(&cluster, "snapshot list data")[0]["name"], "after");
    assert_eq!(names(locker.snapshot("after").objects("")).await, ["log", "new"]);
}
