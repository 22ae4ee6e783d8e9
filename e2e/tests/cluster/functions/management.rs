//! Adding functions, their versions and signatures, and monitors.

use berth_client::{Attributes, ErrorKind, Scope, Trigger};
use berth_e2e::{Setup, until};
use std::time::Duration;

use super::{assert_says, call, cli, modules, save, through, try_cli};
use crate::fixture::{disks, refusal, start};

#[tokio::test]
async fn only_code_that_a_trusted_key_signed_is_added_or_run() {
    let setup = Setup::new().env("BERTH_ALLOW_UNSIGNED_FUNCTIONS", "false");
    let (cluster, client, locker) = start(setup).await;
    let run = |words: &str| cli(&cluster, &format!("function {words}"), b"");
    let refused = |words: &str, says: &str| {
        let said =
            String::from_utf8(try_cli(&cluster, &format!("function {words}"), b"").stderr).unwrap();
        assert!(said.contains(says), "{words}: {said}");
    };
    for name in ["good", "stranger"] {
        save(&cluster, &format!("{name}.wasm"), &modules::xor(32));
        run(&format!("keygen {name}.key"));
        run(&format!("sign {name}.wasm --key {name}.key"));
    }
    save(&cluster, "tampered.wasm", &modules::xor(33));
    refused("keygen good.key", "exists");
    refused("trust good good.key", "needs a PUBLIC KEY");
    run("trust good good.key.pub");
    refused("add case good.wasm", "runs only signed code");
    refused("add case good.wasm --signature stranger.wasm.sig", "no trusted key");
    refused("add case tampered.wasm --signature good.wasm.sig", "no trusted key");
    assert!(client.functions().list().collect().await.unwrap().is_empty());

    run("add case good.wasm --scope piece --signature good.wasm.sig");
    let code = client.locker("berth.functions").object("case");
    assert_eq!(refusal(code.put(modules::xor(33)).await), ErrorKind::Denied);
    assert_says(code.write_at(40, "x").await, "takes no other change");
    assert_says(code.truncate(40).await, "takes no other change");
    assert_says(
        code.attributes().set(Attributes::new().with("scope", "object")).await,
        "no other change",
    );
    assert_eq!(code.get().await.unwrap(), modules::xor(32));

    let object = locker.object("o");
    locker.attachments().attach(call("case"), Trigger::Write).await.unwrap();
    object.put("abc").await.unwrap();
    assert_eq!(through(&object, "case").await.unwrap(), "ABC");
    run("distrust good");
    assert_says(through(&object, "case").await, "not signed by a key that is trusted now");
    assert_says(cluster.client().await.locker("data").object("o").put("x").await, "trusted now");
    assert_eq!(object.get().await.unwrap(), "abc");
}

#[tokio::test]
async fn what_is_no_wasi_command_is_refused_with_the_reason() {
    let (_cluster, client, _) = start(Setup::new()).await;
    let wasm = |text: &str| wat::parse_str(format!("(module {text})")).unwrap();
    for (code, says) in [
        (Vec::new(), "it is empty"),
        (b"(module)".to_vec(), "not binary WebAssembly"),
        (b"\x7fELF\x02\x01".to_vec(), "native or precompiled"),
        (b"\0asm\x0d\0\x01\0".to_vec(), "a component"),
        (modules::xor(1)[..99].to_vec(), "not valid"),
        (wasm(""), "exports no _start"),
        (wasm(r#"(func (export "_start"))"#), "exports no memory"),
        (wasm(r#"(func (export "_start") (param i32))"#), "no parameters"),
        (wasm(r#"(import "env" "system" (func))"#), "imports env.system"),
        (
            wasm(r#"(import "wasi_snapshot_preview1" "fd_read" (func))"#),
            "fd_read with the wrong type",
        ),
        (vec![0; (16 << 20) + 1], "the limit of 16777216"),
    ] {
        assert_says(client.functions().add("f", code, Scope::Object, None).await, says);
    }
    assert_says(
        client.functions().add("zstd", modules::xor(1), Scope::Piece, None).await,
        "built-in",
    );
    assert_eq!(client.locker("berth.functions").info().await.unwrap().objects, 0);
}

#[tokio::test]
async fn a_name_means_the_newest_version_and_a_hash_means_one() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    let functions = client.functions();
    let object = locker.object("o");
    object.put("a").await.unwrap();
    let first = functions.add("mask", modules::xor(2), Scope::Object, None).await.unwrap();
    let first = format!("mask@{first:.8}");
    // An ordinary put does the same.
    client.locker("berth.functions").object("mask").put(modules::xor(3)).await.unwrap();
    assert_eq!(through(&object, "mask").await.unwrap(), "b");
    assert_eq!(through(&object, &first).await.unwrap(), "c");

    functions.add("mask", modules::xor(2), Scope::Lines, None).await.unwrap();
    let versions = functions.list().collect().await.unwrap();
    let versions: Vec<_> = versions.iter().map(|info| (info.current, info.scope)).collect();
    assert_eq!(versions, [(true, Scope::Lines), (false, Scope::Object)]);
    assert_eq!(through(&object, &first).await.unwrap(), "c");
    assert_eq!(functions.remove("mask").await, Ok(0));
    assert_says(through(&object, &first).await, "there is no function mask@");
    let left = client.locker("berth.functions").info().await.unwrap();
    assert_eq!((left.objects, left.used_bytes), (0, 0));
}

#[tokio::test]
async fn a_monitors_output_or_error_is_an_attribute_of_each_disk() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    let every = Trigger::Every(Duration::from_secs(1));
    client.functions().add("copy", modules::xor(0), Scope::Object, None).await.unwrap();
    client
        .functions()
        .add("fails", modules::fails_at_the_end(), Scope::Object, None)
        .await
        .unwrap();
    assert_says(locker.attachments().attach(call("copy"), every).await, "attached to the root");
    for name in ["copy", "fails"] {
        client.attachments().attach(call(name), every).await.unwrap();
    }
    let attribute = async |disk: &str, name: &str| {
        let attributes = client.disk_attributes(disk).get().await.unwrap();
        String::from_utf8_lossy(attributes.get(&name.into()).unwrap_or_default()).into_owned()
    };
    for pieces in [2, 3] {
        for disk in disks(&client).await {
            let seen = async || {
                let json = serde_json::from_str::<serde_json::Value>(
                    &attribute(&disk.id, "monitor/copy").await,
                );
                json.is_ok_and(|json| json["pieces"] == pieces && json["node"] == disk.node)
            };
            until("the statistics are copied", seen).await;
            until("the error shows", async || {
                attribute(&disk.id, "monitor/fails/error").await.contains("status 3")
            })
            .await;
        }
        locker.object("o").append("x").await.unwrap();
    }
    client.attachments().detach("copy").await.unwrap();
    assert_eq!(attribute(&disks(&client).await[0].id, "monitor/copy").await, "");
}
