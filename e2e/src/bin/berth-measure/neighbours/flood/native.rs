//! The loads on the leader and on the osd-nodes' functions that only the native API can make.

use std::cell::Cell;

use berth_client::{
    Attributes, Call, ErrorKind, Object, ReadOptions, Result as Answer, Scope, Trigger,
};
use futures_util::future::try_join_all;

use super::{Flooder, prepare_each};
use crate::neighbours::fault::{Fault, Result};

const OBJECTS: usize = 1000;
const ATTRIBUTES: usize = 255;
/// With these, an object's attributes are near their limit of 32 KiB.
const ATTRIBUTE_BYTES: usize = 100;
/// With its other fields, a command with such a value is just within a frame's 2 MiB.
const REFUSED_VALUE_BYTES: usize = (2 << 20) - 4096;
const BACKLOG_CLIENTS: usize = 64;
/// The most changes that one client has in flight.
const SESSION_SLOTS: usize = 512;
/// Fills 100 MiB of memory, and loops.
const LOOPING_MODULE: &str = r#"(module
    (memory (export "memory") 1600)
    (func (export "_start")
        (memory.fill (i32.const 0) (i32.const 7) (i32.const 104857600))
        (loop $again (br $again))))"#;

/// Puts a page of empty objects with many attributes, and gives their names.
pub async fn put_objects_with_attributes(flooder: &Flooder) -> Result<Vec<String>> {
    let locker = flooder.tenant.locker().await?;
    let mut attributes = Attributes::new();
    for number in 0..ATTRIBUTES {
        attributes.insert(format!("name-{number}").as_str(), [b'v'; ATTRIBUTE_BYTES]);
    }
    let put = async |number| {
        Ok(locker.object(format!("{number:06}")).put_with("", attributes.clone()).await?.name)
    };
    prepare_each(flooder.scaled(OBJECTS), put).await
}

/// What `berth list set-attr` does.
pub async fn set_attributes(flooder: &Flooder) -> Result {
    let names = put_objects_with_attributes(flooder).await?;
    let list = flooder.tenant.locker().await?.list("all");
    list.get_or_create().await?;
    list.insert(names).await?;
    flooder.repeat(64, async || list.edit_members([], new_attribute()).await).await
}

/// The key may only read.
pub async fn refused_commands(flooder: &Flooder) -> Result {
    let list = flooder.tenant.locker().await?.list("all");
    let huge = Attributes::new().with("huge", vec![7; REFUSED_VALUE_BYTES]);
    let edit = async || {
        list.edit_members([], huge.clone()).await.map_err(|error| match error.kind() {
            // The server may look at the size before the permission.
            ErrorKind::Invalid => Fault::Refused(error.to_string()),
            _ => error.into(),
        })
    };
    flooder.repeat(16, edit).await
}

/// Many clients, each with as many small changes in flight as it can have.
pub async fn backlog(flooder: &Flooder) -> Result {
    let connect = async |number: usize| {
        let object = flooder.tenant.locker().await?.object(number.to_string());
        object.get_or_create().await?;
        Result::Ok(object.attributes())
    };
    let pages = try_join_all((0..flooder.scaled(BACKLOG_CLIENTS)).map(connect)).await?;
    let change = async |number: usize| loop {
        flooder.count(pages[number % pages.len()].set(new_attribute())).await;
    };
    flooder.clients(BACKLOG_CLIENTS * SESSION_SLOTS, change).await
}

/// The key may only read. Each request has eight calls with 64 patterns that are slow to compile,
/// and no pattern comes twice.
pub async fn patterns(flooder: &Flooder) -> Result {
    let attachments = flooder.tenant.locker().await?.attachments();
    let serial = Cell::new(0_u64);
    let pattern = |_| format!(r"match=\w{{12}}{}", serial.replace(serial.get() + 1));
    let call = |_| ((0..64).map(pattern).fold(Call::new("select"), Call::arg), Trigger::Read);
    flooder.repeat(8, async || attachments.replace((0..8).map(call)).await).await
}

/// Each call searches 1 MiB of lines.
pub async fn function_calls(flooder: &Flooder) -> Result {
    let object = flooder.tenant.locker().await?.object("lines");
    object.put((0..65_536).map(|line| format!("line {line:010}\n")).collect::<String>()).await?;
    let call = Call::new("select").arg("match=9999$");
    flooder.repeat(64, async || read_through(&object, &call).await).await
}

pub async fn looping_functions(flooder: &Flooder) -> Result {
    let code = wat::parse_str(LOOPING_MODULE).expect("the module is well formed");
    flooder.tenant.admin().await?.functions().add("spin", code, Scope::Object, None).await?;
    let object = flooder.tenant.locker().await?.object("input");
    object.put("input").await?;
    let call = Call::new("spin");
    flooder.repeat(64, async || read_through(&object, &call).await).await
}

async fn read_through(object: &Object, call: &Call) -> Answer<u64> {
    let mut reader = object.open_with(.., ReadOptions::new().function(call.clone())).await?;
    reader.copy_to(tokio::io::sink()).await
}

/// An attribute with a value that it has not had, so that setting it is a change.
fn new_attribute() -> Attributes {
    Attributes::new().with("stamp", rand::random::<[u8; 8]>())
}
