//! The leader reads a long page in steps, and the page does not show where they meet.

use berth_client::s3::{Browse, Entry, Labels, browse_objects, browse_uploads};
use berth_e2e::Setup;
use futures_util::{StreamExt, stream};

use crate::fixture::{names, start};

fn browse(delimiter: &str, after: &str, limit: u32) -> Browse {
    let locker = "data".into();
    Browse {
        locker,
        prefix: String::new(),
        delimiter: delimiter.into(),
        after: after.into(),
        limit,
    }
}

#[tokio::test]
async fn a_page_of_objects_and_folders_is_whole_and_in_order() {
    let (_cluster, _, locker) = start(Setup::new().osds(1)).await;
    let files: Vec<_> = (0..400).map(|number| format!("{number:03}")).collect();
    let folders: Vec<_> = files.iter().map(|file| format!("{file}/")).collect();
    let in_folders = folders.iter().flat_map(|folder| [format!("{folder}a"), format!("{folder}b")]);
    let mut all: Vec<_> = in_folders.chain(files.clone()).collect();
    all.sort();
    let touch = async |name: &String| locker.object(name).get_or_create().await.unwrap();
    stream::iter(&all).map(touch).buffer_unordered(64).count().await;

    assert_eq!(names(locker.objects("")).await, all);
    let first = browse_objects(&locker, browse("/", "", 701)).await.unwrap();
    assert_eq!((first.items.len(), first.prefixes.len()), (351, 350));
    let rest = browse_objects(&locker, browse("/", &first.next.unwrap(), 1000)).await.unwrap();
    assert_eq!(rest.next, None);
    let listed: Vec<_> = first.items.into_iter().chain(rest.items).map(|info| info.name).collect();
    assert_eq!(listed, files);
    assert_eq!([first.prefixes, rest.prefixes].concat(), folders);
}

#[tokio::test]
async fn a_page_of_uploads_has_every_upload_of_one_name() {
    let (_cluster, _, locker) = start(Setup::new().osds(1)).await;
    let begin = async |number: usize| {
        let name = ["a", "b"][number % 2];
        let id = Entry(&locker.object(name)).begin_upload(Labels::default(), None).await.unwrap();
        (name.to_owned(), id)
    };
    let mut all: Vec<_> = stream::iter(0..600).map(begin).buffer_unordered(64).collect().await;
    all.sort();

    let page = browse_uploads(&locker, browse("", "a", 1000), Some(all[9].1)).await.unwrap();
    let listed: Vec<_> = page.items.into_iter().map(|upload| (upload.name, upload.id)).collect();
    assert_eq!(listed, all[10..]);
}
