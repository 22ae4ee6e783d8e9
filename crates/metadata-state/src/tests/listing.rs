//! Listings by prefix, for the native API and for S3.

use berth_protocol::metadata::{Page, listing};
use berth_types::s3::Browse;

use super::*;
use crate::listing::{by_prefix, pages};

impl World {
    /// The names on all pages of the native listing.
    fn list_all(&self, prefix: &str, after: &str, limit: u32) -> Vec<String> {
        let objects = listing::Objects {
            locker: "l".into(),
            prefix: prefix.into(),
            after: Some(after.into()),
        };
        let mut request = query::List { listing: objects.into(), cursor: None, limit };
        let mut names = Vec::new();
        loop {
            let page =
                pages::list(self.state().lockers(), &Caller::Admin, request.clone(), |locker| {
                    locker.info()
                });
            let page: Page<ObjectInfo> =
                decode(&berth_types::codec::encode(&page.unwrap())).unwrap();
            names.extend(page.items.into_iter().map(|info| info.name));
            request.cursor = page.next;
            if request.cursor.is_none() {
                return names;
            }
        }
    }
}

#[test]
fn pages_with_any_prefix_delimiter_and_marker_agree_with_a_set() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut text = |lens: std::ops::Range<usize>| -> String {
        (0..rng.random_range(lens))
            .map(|_| ['a', '/', '0', '\0', 'é'][rng.random_range(0..5)])
            .collect()
    };
    let mut world = World::new();
    let names: BTreeSet<_> = (0..300).map(|_| text(1..6)).collect();
    names.iter().for_each(|name| _ = world.put(name, b"").unwrap());
    for round in 0..600 {
        let prefix = text(0..3);
        let delimiter = text(0..3);
        let after = text(0..4);
        let native = names.iter().filter(|name| name.starts_with(&prefix) && **name > after);
        assert!(
            world.list_all(&prefix, &after, 1 + round % 40).iter().eq(native),
            "{prefix:?} {after:?}"
        );

        let rolled = names.iter().filter_map(|name| {
            let found =
                name.strip_prefix(&prefix)?.find(&delimiter).filter(|_| !delimiter.is_empty());
            Some(
                found
                    .map_or(&name[..], |at| &name[..prefix.len() + at + delimiter.len()])
                    .to_owned(),
            )
        });
        let wanted: BTreeSet<_> = rolled.filter(|name| *name > after).collect();
        let mut browse =
            Browse { locker: "l".into(), prefix, delimiter, after, limit: 1 + round % 40 };
        let mut found = Vec::new();
        loop {
            let page = by_prefix::browse_objects(
                world.state().lockers(),
                &Caller::Admin,
                query::BrowseObjects { browse: browse.clone() },
            )
            .unwrap();
            assert!(
                page.items.len() + page.prefixes.len() == browse.limit as usize
                    || page.next.is_none()
            );
            found.extend(page.items.into_iter().map(|info| info.name).chain(page.prefixes));
            let Some(next) = page.next else { break };
            browse.after = next;
        }
        found.sort();
        assert_eq!(found, Vec::from_iter(wanted), "{browse:?}");
    }
}

#[test]
fn a_page_of_uploads_goes_on_among_those_of_one_name() {
    let mut world = World::new();
    let ids = ["a", "a", "a", "b/1", "b/2", "c"].map(|name| world.begin(name));
    let page = |after: &str, after_id| {
        let browse = Browse {
            locker: "l".into(),
            prefix: String::new(),
            delimiter: "/".into(),
            after: after.into(),
            limit: 2,
        };
        let request = query::BrowseUploads { browse, after_id };
        let page =
            by_prefix::browse_uploads(world.state().lockers(), &Caller::Admin, request).unwrap();
        (Vec::from_iter(page.items.iter().map(|upload| upload.id)), page.prefixes, page.next)
    };
    assert_eq!(page("", None), (vec![ids[0], ids[1]], vec![], Some("a".into())));
    assert_eq!(page("a", Some(ids[1])), (vec![ids[2]], vec!["b/".into()], Some("b/".into())));
    assert_eq!(page("b/", None), (vec![ids[5]], vec![], None));
}
