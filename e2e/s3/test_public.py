"""Anonymous reads: the ways to allow them, and the ways to block them."""

import pytest

from cluster import MIB, code_of, noise, read
from forms import post, presign
from policies import allow, set_policy
from tools import mc_alias, run
from wire import fetch

ALL_USERS = {"Type": "Group", "URI": "http://acs.amazonaws.com/groups/global/AllUsers"}
# Each way to open a bucket, and the settings of a public access block that refuse it and that void it.
WAYS = {
    "policy": ("BlockPublicPolicy", "RestrictPublicBuckets"),
    "acl": ("BlockPublicAcls", "IgnorePublicAcls"),
}


@pytest.fixture
def served(cluster, s3, bucket):
    """Puts the object k, and tells whether anybody can read it, and list the bucket."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"hello")
    return lambda: [fetch(f"{cluster.url}/{bucket}{path}").status == 200 for path in ("/k", "")]


def open_by(way, s3, bucket):
    """Gives the code of each step."""
    if way == "policy":
        everything = allow("*", ["s3:GetObject", "s3:ListBucket"], bucket, f"{bucket}/*")
        return {code_of(lambda: set_policy(s3, bucket, everything))}
    at = {"Bucket": bucket, "ACL": "public-read"}
    writes = s3.put_object, s3.put_object_acl, s3.create_multipart_upload
    return {code_of(s3.put_bucket_acl, **at), *[code_of(call, **at, Key="k") for call in writes]}


def is_public(s3, bucket):
    return s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]


def test_a_public_locker_serves_anybody_until_it_is_private(cluster, s3, bucket, served):
    data, anonymous = noise(5 * MIB), cluster.anonymous()
    s3.put_object(Bucket=bucket, Key="large", Body=data)
    cluster.berth("locker", "update", bucket, "--public")
    assert served() == served() == [True, True] and is_public(s3, bucket)
    assert read(anonymous, bucket, "large") == data
    assert read(anonymous, bucket, "large", Range="bytes=5-9") == data[5:10]
    assert code_of(anonymous.get_object, Bucket=bucket, Key="absent") == "NoSuchKey"
    assert code_of(anonymous.get_object, Bucket=bucket, Key="k", ResponseContentType="text/html") == "InvalidRequest"
    assert "large" in run("aws", "s3", "ls", "--no-sign-request", f"s3://{bucket}")
    # A request that claims a key is never served as an anonymous one.
    wrong = cluster.client(cluster.variables | {"BERTH_SECRET_ACCESS_KEY": "wrong"})
    assert code_of(wrong.get_object, Bucket=bucket, Key="k") == "SignatureDoesNotMatch"
    cluster.berth("locker", "update", bucket, "--private")
    assert served() == [False, False]
    assert open_by("policy", s3, bucket) == open_by("acl", s3, bucket) == {"AccessDenied"}


def test_a_private_name_looks_like_a_bucket_that_does_not_exist(cluster, s3, bucket, served):
    s3.put_object(Bucket=bucket, Key="open", ACL="public-read")
    replies = [fetch(f"{cluster.url}/{path}") for path in (f"{bucket}/k", f"{bucket}/absent", "absent/k")]
    assert len({reply.body.split(b"</Message>")[0] for reply in replies}) == 1 and replies[0].code == "AccessDenied"


@pytest.mark.parametrize("way", WAYS)
def test_a_public_access_block_refuses_what_is_new_or_voids_what_is_there(s3, bucket, served, way):
    refusing, voiding = WAYS[way]
    assert open_by(way, s3, bucket) == {"ok"} and served() == [True, True] and is_public(s3, bucket)
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={refusing: True})
    assert open_by(way, s3, bucket) == {"AccessDenied"} and served() == [True, True]
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={voiding: True})
    assert open_by(way, s3, bucket) == {"ok"} and served() == [False, False]
    block = s3.get_public_access_block(Bucket=bucket)["PublicAccessBlockConfiguration"]
    assert block == {name: name == voiding for names in WAYS.values() for name in names}
    s3.delete_public_access_block(Bucket=bucket)
    assert served() == [True, True]


@pytest.mark.parametrize("way", WAYS)
def test_the_admin_can_forbid_all_public_access(cluster, s3, bucket, served, way):
    assert open_by(way, s3, bucket) == {"ok"} and served() == [True, True]
    cluster.berth("public-access", "forbid")
    try:
        assert served() == [False, False] and open_by(way, s3, bucket) == {"AccessDenied"}
    finally:
        cluster.berth("public-access", "allow")
    assert served() == [True, True]


def test_a_policy_for_one_network_is_not_public(s3, bucket, served):
    s3.put_public_access_block(
        Bucket=bucket, PublicAccessBlockConfiguration=dict.fromkeys(WAYS["policy"] + WAYS["acl"], True)
    )
    nearby = {"IpAddress": {"aws:SourceIp": "127.0.0.1"}}
    set_policy(s3, bucket, allow("*", "s3:GetObject", f"{bucket}/*", Condition=nearby))
    assert served() == [True, False] and not is_public(s3, bucket)


def test_a_buckets_acl_opens_its_listing_and_an_objects_its_bytes(s3, bucket, served):
    s3.create_bucket(Bucket=bucket, ACL="public-read")
    assert served() == [False, True]
    acl = s3.get_bucket_acl(Bucket=bucket)
    assert acl["Grants"][1:] == [{"Grantee": ALL_USERS, "Permission": "READ"}]
    s3.put_bucket_acl(Bucket=bucket, ACL="private")
    s3.put_object_acl(Bucket=bucket, Key="k", AccessControlPolicy={name: acl[name] for name in ("Owner", "Grants")})
    assert served() == [True, False] and s3.get_object_acl(Bucket=bucket, Key="k")["Grants"] == acl["Grants"]
    s3.put_object_acl(Bucket=bucket, Key="k", ACL="private")
    assert served() == [False, False]


def test_every_write_sets_the_acl_anew(s3, bucket, served):
    at = {"Bucket": bucket, "Key": "k"}
    s3.put_object(Bucket=bucket, Key="source", ACL="public-read")

    def in_parts(acl):
        upload = at | {"UploadId": s3.create_multipart_upload(**at, **acl)["UploadId"]}
        part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [part]})

    for write in [
        lambda acl: s3.put_object(**at, **acl),
        lambda acl: s3.copy_object(**at, CopySource=f"{bucket}/source", **acl),
        lambda acl: s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", **acl),
        lambda acl: post(presign(s3, bucket, fields={"acl": acl.get("ACL", "private")})),
        in_parts,
    ]:
        for acl in {"ACL": "public-read"}, {}:
            write(acl)
            assert served() == [bool(acl), False]


def test_authenticated_read_lets_in_any_key_and_nobody_else(cluster, s3, bucket, served):
    other = cluster.client(cluster.create_key(bucket, "--create-lockers=1"))
    s3.put_object_acl(Bucket=bucket, Key="k", ACL="authenticated-read")
    assert read(other, bucket, "k") == b"hello" and served() == [False, False]


def test_mc_anonymous(cluster, bucket, tenant, served):
    def mc(*arguments):
        return run("mc", "anonymous", *arguments, f"berth/{bucket}", **mc_alias(cluster, tenant))

    mc("set", "download")
    assert "`download`" in mc("get") and served() == [True, True]
    mc("set", "none")
    assert "`private`" in mc("get") and served() == [False, False]
