//! Lists and maps that are longer than a page, or change under an iterator.

use berth_client::{Attributes, Criterion, ErrorKind, Filter, List, Locker};
use berth_e2e::Setup;
use futures_util::future::join_all;

use crate::fixture::{names, refusal, start};

/// A list of new objects, in the reverse of their names' order.
async fn filled_list(locker: &Locker, len: usize) -> (List, Vec<String>) {
    let members: Vec<_> = (0..len).rev().map(|n| format!("{n:04}")).collect();
    join_all(members.iter().map(async |n| locker.object(n).get_or_create().await.unwrap())).await;
    let list = locker.list("list");
    list.get_or_create().await.unwrap();
    assert_eq!(list.insert(&members).await.unwrap(), len as u64);
    (list, members)
}

#[tokio::test]
async fn calls_on_all_members_reach_past_one_page() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let (list, members) = filled_list(&locker, 1100).await;
    assert_eq!(names(list.members()).await, members);
    assert_eq!(list.edit_members([], Attributes::new().with("seen", "yes")).await.unwrap(), 1100);
    assert_eq!(names(list.query(Filter::All(vec![Criterion::has("seen")]))).await, members);
    assert_eq!(list.clear().await.unwrap(), 1100);
    assert_eq!(list.insert(&members[1..]).await.unwrap(), 1099);
    assert_eq!(list.delete_members().await.unwrap(), 1099);
    assert_eq!(list.info().await.unwrap().len, 0);
    assert_eq!(names(locker.objects("")).await, members[..1]);
}

#[tokio::test]
async fn an_iterator_sees_each_member_that_stays_exactly_once() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let (list, members) = filled_list(&locker, 9).await;
    let mut pages = list.members().page_size(3);
    assert_eq!(pages.next_page().await.unwrap().unwrap().len(), 3);
    list.remove([&members[0], &members[2], &members[4]]).await.unwrap();
    locker.object(&members[6]).delete().await.unwrap();
    assert_eq!(names(pages).await, [3, 5, 7, 8].map(|index| members[index].clone()));
}

#[tokio::test]
async fn an_iterator_does_not_go_on_in_a_new_list_of_the_same_name() {
    let (_cluster, _, locker) = start(Setup::new()).await;
    let mut pages = filled_list(&locker, 4).await.0.members().page_size(2);
    pages.next_page().await.unwrap();
    locker.list("list").destroy().await.unwrap();
    filled_list(&locker, 4).await;
    assert_eq!(refusal(pages.next_page().await), ErrorKind::NotFound);
}
