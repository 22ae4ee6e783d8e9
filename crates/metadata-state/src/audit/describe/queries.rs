//! The event of each request that changes nothing, or is no client's change.

use berth_protocol::metadata::query::AccessPart;
use berth_protocol::metadata::{Admin, Listing, Query};
use berth_protocol::read::Reading;
use berth_types::s3::Browse;

use super::{Described, Response, of_cluster, of_locker, of_target};

pub fn query(query: &Query) -> Described {
    let browse = |action, browse: &Browse| of_locker(action, &browse.locker).named(&browse.prefix);
    // Each page of a long read has its event, as a client need not have asked for the first.
    let if_resumed = |has_resumed: bool| if has_resumed { "resumed" } else { "" };
    let helper = |described: Described| described.answered_by(Response::Preparation);
    match query {
        Query::Locate(it) => {
            let calls = if let Reading::Filtered(calls) = &it.reading { &calls[..] } else { &[] };
            let read = of_locker("GetObject", &it.locker)
                .named(&it.name)
                .with(if_resumed(it.resume.is_some()));
            calls
                .iter()
                .take(berth_types::limits::CHAIN_MAX)
                .fold(read, |read, call| read.with(format!("through {}", call.function)))
        }
        Query::RowGroups(it) => {
            of_locker("ScanTable", &it.locker).named(&it.name).with(if_resumed(it.resume.is_some()))
        }
        Query::Stat(it) => of_locker("HeadObject", &it.locker).named(&it.name),
        Query::Describe(it) => of_locker("HeadObject", &it.locker).named(&it.name),
        Query::Attributes(it) => of_target("GetAttributes", &it.target),
        Query::Attachments(it) => of_target("GetAttachments", &it.target),
        Query::BrowseObjects(it) => browse("ListObjects", &it.browse),
        Query::BrowseVersions(it) => browse("ListObjectVersions", &it.browse),
        Query::BrowseUploads(it) => browse("ListMultipartUploads", &it.browse),
        Query::Collection(it) => of_locker("ReadCollection", &it.name.locker).named(&it.name.name),
        Query::MapGet(it) => of_locker("ReadCollection", &it.locker).named(&it.map),
        Query::List(it) => match &it.listing {
            Listing::Objects(it) => of_locker("ListObjects", &it.locker).named(&it.prefix),
            Listing::Versions(it) => of_locker("ListObjectVersions", &it.locker).named(&it.prefix),
            Listing::Collections(it) => of_locker("ListCollections", &it.locker),
            Listing::Members(it) => of_locker("ReadCollection", &it.locker).named(&it.list),
            Listing::Entries(it) => of_locker("ReadCollection", &it.locker).named(&it.map),
            Listing::Snapshots(it) => of_locker("ListSnapshots", &it.locker),
            Listing::Differences(it) => of_locker("DiffSnapshots", &it.from),
            Listing::Lockers(_) => of_cluster("ListLockers"),
            Listing::Keys(_) => of_cluster("ListKeys"),
            Listing::Functions(_) => of_cluster("ListFunctions"),
        },
        Query::Lifecycle(it) => of_locker("GetLifecycleConfiguration", &it.locker),
        Query::Access(it) if it.part == AccessPart::Policy => {
            of_locker("GetBucketPolicy", &it.locker)
        }
        Query::Access(it) => helper(of_locker("GetLocker", &it.locker)),
        Query::Locker(it) => helper(of_locker("GetLocker", &it.name)),
        Query::WhoPays(it) => helper(of_locker("GetLocker", &it.locker)),
        Query::Parts(it) => helper(of_locker("ListParts", &it.locker).named(&it.name)),
        Query::WriteChain(it) => helper(of_locker("PutObject", &it.locker).named(&it.name)),
        Query::Lease(_) => helper(of_cluster("PutObject")),
        Query::Code(it) => of_locker("GetFunction", &it.locker).named(&it.name),

        Query::Key(it) => of_cluster("GetKey").named(&it.name_or_id),
        Query::ImportedKey(it) => of_cluster("GetKey").named(&it.name_or_id),
        Query::Assume(it) => {
            let action =
                if it.identity.is_some() { "AssumeRoleWithWebIdentity" } else { "AssumeRole" };
            let described = of_cluster(action).with(format!("session={}", it.session));
            let described =
                it.parent.iter().fold(described, |described, name| described.named(name));
            it.identity.iter().fold(described, |described, identity| {
                described.with(format!("identity={identity}"))
            })
        }
        Query::Redeem(_) => helper(of_cluster("GetKey")),
        Query::Audit(_) => of_cluster("ReadAudit"),
        Query::Ping(_) => of_cluster("Connect"),
        Query::Status(_) | Query::Scrub(_) | Query::Signers(_) => of_cluster("GetStatus"),
    }
}

pub fn admin(request: &Admin) -> Described {
    let looks = |action| of_cluster(action).answered_by(Response::Preparation);
    match request {
        Admin::AddMember(it) => of_cluster("AddMember").named(&it.address),
        Admin::RemoveMember(it) => of_cluster("RemoveMember").named(&it.address_or_id),
        Admin::Backup(it) if it.frame == 0 => of_cluster("Backup"),
        Admin::Backup(_) => looks("Backup"),
        Admin::Restore(it) if it.frame.last_of.is_some() => of_cluster("Restore"),
        Admin::Restore(_) | Admin::BeginRestore(_) => looks("Restore"),
        Admin::FinishUpgrade(_) => of_cluster("FinishUpgrade"),
        Admin::RotateMasterKey(_) => of_cluster("RotateMasterKey"),
        Admin::UpgradeStatus(_) | Admin::Checkup(_) | Admin::EncryptionStatus(_) => {
            looks("GetStatus")
        }
        Admin::AnnounceGateway(_) | Admin::ReportRefusals(_) => looks("ReportAsGateway"),
    }
}

pub fn session() -> Described {
    of_cluster("OpenSession").answered_by(Response::Preparation)
}
