//! The objects that a recursive command works through.

use anyhow::{Result, ensure};
use berth_client::{Locker, ObjectInfo};
use futures_util::{Stream, StreamExt, stream};

use crate::input::location::Location;

/// The objects in `folder`, a page at a time. A whole locker may be empty, but a folder with
/// nothing in it does not exist, and was probably mistyped.
pub async fn objects_under(
    locker: &Locker,
    folder: &Location,
) -> Result<impl Stream<Item = Result<ObjectInfo>> + use<>> {
    let mut pages = locker.objects(&folder.name);
    let first = pages.next().await?;
    ensure!(
        first.is_some() || folder.name.is_empty(),
        "nothing is under {folder}: see `berth ls {}`, or leave out -r for one object",
        folder.locker
    );
    let rest = stream::try_unfold(pages, async |mut pages| {
        anyhow::Ok(pages.next().await?.map(|object| (object, pages)))
    });
    Ok(stream::iter(first.map(Ok)).chain(rest))
}
