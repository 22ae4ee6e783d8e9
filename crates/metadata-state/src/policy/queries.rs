//! The actions that each query takes.

use berth_policy::Action::{self, *};
use berth_policy::Fact;
use berth_protocol::metadata::query::AccessPart;
use berth_protocol::metadata::{Listing, Origin, Query};
use berth_protocol::read::Wanted;
use berth_types::attribute::Target;
use berth_types::key::Permission;
use berth_types::s3::Browse;

use super::ask::{Ask, Kind, NO_LOCKER};
use super::permissions;

pub fn asks<'a>(query: &'a Query, origin: Option<&Origin>) -> Vec<Ask<'a>> {
    let shown = origin.and_then(|origin| origin.s3.as_ref()?.shows);
    let browse = |action, Browse { locker, prefix, delimiter, .. }: &'a Browse| {
        Ask::to_list(action, locker, prefix, delimiter)
    };
    vec![match query {
        Query::Locate(query) => {
            let read = Ask {
                resumes: query.resume,
                ..Ask::on_object(GetObject, &query.locker, &query.name)
            };
            if query.reading.names_functions() {
                return vec![read, Ask::on_object(RunFunction, &query.locker, &query.name)];
            }
            read
        }
        Query::RowGroups(query) => {
            let read = Ask {
                resumes: query.resume,
                ..Ask::on_object(GetObject, &query.locker, &query.name)
            };
            match &query.wanted {
                // That gives only the schema, which a writer needs too.
                Wanted::Rows(rows) if rows.is_empty() => Ask {
                    allowed_by: read.allowed_by.with(PutObject),
                    any_of: &[Permission::Read, Permission::Write, Permission::Append],
                    ..read
                },
                _ => read,
            }
        }
        Query::Stat(query) => Ask::on_object(GetObject, &query.locker, &query.name),
        Query::Describe(query) => match shown.filter(|action| action.is_on_an_object()) {
            Some(GetObjectAttributes) => {
                Ask::on_object(GetObjectAttributes, &query.locker, &query.name).or(GetObject)
            }
            shown => Ask::on_object(shown.unwrap_or(GetObject), &query.locker, &query.name),
        },
        Query::Parts(query) if shown == Some(ListMultipartUploadParts) => {
            Ask::on_object(ListMultipartUploadParts, &query.locker, &query.name)
        }
        Query::Parts(query) => Ask {
            any_of: permissions::needed(ListMultipartUploadParts),
            ..Ask::to_go_on_writing(&query.locker, &query.name)
        },
        Query::WriteChain(query) => Ask::to_go_on_writing(&query.locker, &query.name),
        Query::Code(query) => Ask::on_all(RunFunction, &query.locker).preparing(),

        Query::BrowseObjects(query) => browse(ListBucket, &query.browse),
        Query::BrowseVersions(query) => browse(ListBucket, &query.browse).in_the_past(),
        Query::BrowseUploads(query) => browse(ListBucketMultipartUploads, &query.browse),
        Query::List(query) => return of_listing(&query.listing),
        Query::Collection(query) => of_collections(&query.name.locker),
        Query::MapGet(query) => of_collections(&query.locker),

        Query::Attributes(query) => return of_attributes(&query.target, shown),
        Query::Attachments(query) => return of_attributes(&query.target, None),
        Query::Lifecycle(query) => Ask::on_bucket(GetLifecycleConfiguration, &query.locker),
        Query::Access(query) => {
            let action = match query.part {
                AccessPart::Policy => GetBucketPolicy,
                AccessPart::Status => GetBucketPolicyStatus,
                AccessPart::Block => GetBucketPublicAccessBlock,
                AccessPart::Acl => GetBucketAcl,
            };
            Ask::on_bucket(action, &query.locker)
        }
        Query::Locker(query) => match shown.filter(|action| !action.is_on_an_object()) {
            None => Ask::for_presence(&query.name),
            // Clients make these two calls before any other, whatever they are allowed.
            Some(action @ (ListBucket | GetBucketLocation)) => {
                Ask { action, denied_by: action.into(), ..Ask::for_presence(&query.name) }
            }
            Some(action) => Ask::on_bucket(action, &query.name),
        },
        Query::Signers(_) => of_the_cluster(ListAllMyBuckets),
        Query::Audit(_) => of_the_cluster(Manage),

        // These show nothing, are the admin's, or are decided once their locker or key is known.
        Query::Ping(_)
        | Query::WhoPays(_)
        | Query::Status(_)
        | Query::Scrub(_)
        | Query::Key(_)
        | Query::ImportedKey(_)
        | Query::Redeem(_)
        | Query::Lease(_)
        | Query::Assume(_) => return Vec::new(),
    }]
}

fn of_the_cluster(action: Action) -> Ask<'static> {
    Ask::on_bucket(action, NO_LOCKER).of_kind(Kind::OfTheSession)
}

/// For a request that may show the name of any object, as a listing of any prefix would.
fn with_any_names(ask: Ask) -> Ask {
    Ask {
        denied_by: ask.denied_by.with(ListBucket),
        prefix: Fact::Unknown,
        delimiter: Fact::Unknown,
        ..ask
    }
}

/// A locker's events show its names, as a listing would. The grants decide which events those are.
pub fn of_events(locker: &str) -> [Ask<'_>; 2] {
    [Kind::OfTheSession, Kind::SideEffect]
        .map(|kind| with_any_names(Ask::on_bucket(ListBucketVersions, locker)).of_kind(kind))
}

fn of_collections(view: &str) -> Ask<'_> {
    let ask = with_any_names(Ask::on_bucket(ReadCollections, view));
    if view.contains('@') { ask.in_the_past() } else { ask }
}

fn of_listing(listing: &Listing) -> Vec<Ask<'_>> {
    let of_the_past = |view| with_any_names(Ask::on_bucket(ListBucketVersions, view));
    match listing {
        Listing::Objects(listing) => {
            vec![Ask::to_list(ListBucket, &listing.locker, &listing.prefix, "")]
        }
        Listing::Versions(listing) => {
            vec![Ask::to_list(ListBucket, &listing.locker, &listing.prefix, "").in_the_past()]
        }
        Listing::Snapshots(listing) => vec![of_the_past(&listing.locker)],
        Listing::Differences(listing) => vec![of_the_past(&listing.from), of_the_past(&listing.to)],
        Listing::Collections(listing) => vec![of_collections(&listing.locker)],
        Listing::Entries(listing) => vec![of_collections(&listing.locker)],
        Listing::Members(listing) => {
            // A query shows the members' attributes, one answer at a time.
            let of_attributes =
                listing.filter.as_ref().map(|_| Ask::on_all(GetObjectTagging, &listing.locker));
            [of_collections(&listing.locker)].into_iter().chain(of_attributes).collect()
        }
        Listing::Lockers(_) | Listing::Functions(_) | Listing::Keys(_) => {
            vec![of_the_cluster(ListAllMyBuckets)]
        }
    }
}

/// Attributes count as tags. Those of a locker hold its bucket's CORS rules too.
fn of_attributes(target: &Target, shown: Option<Action>) -> Vec<Ask<'_>> {
    match target {
        Target::Object(view, name) => vec![Ask::on_object(GetObjectTagging, view, name)],
        Target::Collection(name) => vec![of_collections(&name.locker)],
        Target::Locker(view) => {
            let both = [GetBucketTagging, GetBucketCors];
            let is_shown = |action: &Action| {
                shown.is_none_or(|shown| shown == *action || !both.contains(&shown))
            };
            both.into_iter().filter(is_shown).map(|action| Ask::on_bucket(action, view)).collect()
        }
        Target::Root | Target::Disk(_) => vec![of_the_cluster(Manage)],
    }
}
