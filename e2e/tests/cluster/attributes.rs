//! Attribute pages, and the calls on a list's members that go by them.

use berth_client::{AttributeKey, Attributes, Criterion, ErrorKind, Filter};
use berth_e2e::Setup;

use crate::fixture::{names, refusal, start};

#[tokio::test]
async fn each_kind_of_thing_keeps_its_own_attributes_beside_read_only_pages() {
    let (_cluster, client, locker) = start(Setup::new()).await;
    let object = locker.object("x");
    let list = locker.list("x");
    let map = locker.map("x");
    object.write_at(10, "12345").await.unwrap();
    list.get_or_create().await.unwrap();
    list.insert(["x"]).await.unwrap();
    map.get_or_create().await.unwrap();
    let things = [
        ("root", client.attributes(), AttributeKey::COUNT, 1),
        ("locker", locker.attributes(), AttributeKey::USED_BYTES, 5),
        ("object", object.attributes(), AttributeKey::SIZE, 15),
        ("list", list.attributes(), AttributeKey::COUNT, 1),
        ("map", map.attributes(), AttributeKey::COUNT, 0),
    ];
    let numbered = AttributeKey::from((AttributeKey::FIRST_USER_PAGE, 7));
    for (kind, pages, ..) in &things {
        let set = Attributes::new().with("kind", *kind).with("gone", "soon");
        pages.set(set).await.unwrap();
        pages
            .edit(["gone".into()], Attributes::new().with(numbered.clone(), [0, 255]))
            .await
            .unwrap();
    }
    for (kind, pages, kept, number) in things {
        let forged = Attributes::new().with("kind", "forged").with(kept.clone(), [9; 8]);
        assert_eq!(refusal(pages.set(forged).await), ErrorKind::Invalid);
        let oversized = Attributes::new().with("large", vec![0; 32 << 10]);
        assert_eq!(refusal(pages.set(oversized).await), ErrorKind::Invalid);

        let found = pages.get().await.unwrap();
        let users: Vec<_> = found.iter().filter(|(key, _)| !key.is_read_only()).collect();
        assert_eq!(users, [(&numbered, &[0, 255][..]), (&"kind".into(), kind.as_bytes())]);
        assert_eq!(found.number(&kept), Some(number), "{kind}");
        assert!(found.number(&AttributeKey::CREATED) > Some(0), "{kind}");
    }
}

#[tokio::test]
async fn a_put_and_its_attributes_appear_in_one_step() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let object = locker.object("x");
    let put = async |len: u64| {
        let attributes = Attributes::new().with("len", len.to_be_bytes());
        object.put_with(vec![1; len as usize], attributes).await.unwrap();
    };
    put(1).await;
    let write = async {
        for len in 2..=50 {
            put(len).await;
        }
    };
    let watch = async {
        let mut size = None;
        while size != Some(50) {
            let found = object.attributes().get().await.unwrap();
            size = found.number(&AttributeKey::SIZE);
            assert_eq!(found.number(&"len".into()), size);
        }
    };
    tokio::join!(write, watch);
}

#[tokio::test]
async fn a_query_finds_members_by_attribute_in_the_order_of_the_list() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    for (name, colour, size) in
        [("a", "red", 1), ("b", "blue", 2), ("c", "red", 3), ("d", "red", 4)]
    {
        let attributes = Attributes::new().with("colour", colour);
        locker.object(name).put_with(vec![0; size], attributes).await.unwrap();
    }
    let list = locker.list("some");
    list.get_or_create().await.unwrap();
    list.insert(["c", "b", "a"]).await.unwrap();
    let red = || Criterion::equals("colour", "red");
    let large = || Criterion::has(AttributeKey::SIZE).at_least(2u64.to_be_bytes());
    let find = async |filter| names(list.query(filter).page_size(1)).await.concat();
    assert_eq!(find(Filter::All(vec![red()])).await, "ca");
    assert_eq!(find(Filter::All(vec![red(), large()])).await, "c");
    assert_eq!(find(Filter::Any(vec![red(), large()])).await, "cba");
    assert_eq!(find(Filter::Any(vec![Criterion::has("shape")])).await, "");
}
