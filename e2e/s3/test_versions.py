"""Buckets with versioning: ids, delete markers, the null version, and listings of all three."""

import itertools
from urllib.parse import unquote

import pytest

from cluster import code_of, read, versions_of
from wire import Signed, fetch


def switch(s3, bucket, status):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status})


def put(s3, bucket, key, body=b"", **arguments):
    return s3.put_object(Bucket=bucket, Key=key, Body=body, **arguments).get("VersionId")


def ids(s3, bucket):
    return [id for _, id in versions_of(s3, bucket)]


def test_versioning_is_enabled_or_suspended_and_nothing_else(s3, bucket):
    for configuration, code in [
        ({"Status": "Enabled", "MFADelete": "Enabled"}, "NotImplemented"),
        ({"Status": "Disabled"}, "MalformedXML"),
        ({"MFADelete": "Disabled"}, "IllegalVersioningConfigurationException"),
    ]:
        assert code_of(s3.put_bucket_versioning, Bucket=bucket, VersioningConfiguration=configuration) == code
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    assert put(s3, bucket, "k") is None and "VersionId" not in s3.head_object(Bucket=bucket, Key="k")
    assert "DeleteMarker" not in s3.delete_object(Bucket=bucket, Key="k")
    for status in "Suspended", "Enabled":
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status, "MFADelete": "Disabled"})
        assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == status


@pytest.mark.parametrize(
    "allowed, codes",
    [
        ("read,write,remove,set-attr", ["AccessDenied", "AccessDenied"]),
        ("obj-mgmt,remove", ["AccessDenied", "AccessDenied"]),
        ("obj-mgmt,write", ["ok", "AccessDenied"]),
        ("obj-mgmt,write,remove", ["ok", "ok"]),
    ],
)
def test_to_suspend_versioning_takes_more_than_to_enable_it(cluster, bucket, allowed, codes):
    tenant = cluster.client(cluster.key(bucket, bucket, "--allow", allowed))
    assert [code_of(switch, s3=tenant, bucket=bucket, status=status) for status in ("Enabled", "Suspended")] == codes


def test_each_call_reaches_the_version_that_it_names(cluster, s3, versioned):
    at = {"Bucket": versioned, "Key": "k"}
    first = put(s3, versioned, "k", b"first", Metadata={"n": "1"}, Tagging="a=1")
    second = put(s3, versioned, "k", b"second!")
    old = at | {"VersionId": first}
    assert (read(s3, versioned, "k", VersionId=first, Range="bytes=-3"), read(s3, versioned, "k")) == (
        b"rst",
        b"second!",
    )
    assert s3.head_object(**old)["Metadata"] == {"n": "1"}
    assert s3.get_object_attributes(**old, ObjectAttributes=["ObjectSize"])["ObjectSize"] == 5
    for call in s3.get_object, s3.head_object, s3.get_object_tagging, s3.delete_object_tagging:
        assert [call(**which)["VersionId"] for which in (old, at)] == [first, second]
    assert s3.get_object_acl(**old)["ResponseMetadata"]["HTTPHeaders"]["x-amz-version-id"] == first

    for id in first, second:
        tags = {"TagSet": [{"Key": "id", "Value": id}]}
        assert s3.put_object_tagging(**at, VersionId=id, Tagging=tags)["VersionId"] == id
    assert [s3.get_object_tagging(**which)["TagSet"][0]["Value"] for which in (old, at)] == [first, second]
    assert s3.head_object(**old)["Metadata"] == {"n": "1"} and ids(s3, versioned) == [second, first]

    for signature in None, "s3v4":
        url = cluster.client(signature_version=signature).generate_presigned_url("get_object", old)
        assert fetch(url).body == b"first"
        assert fetch(url.replace(f"versionId={first}", f"versionId={second}")).code == "SignatureDoesNotMatch"

    deleted = s3.delete_object(**at, VersionId=second)
    assert deleted["VersionId"] == second and "DeleteMarker" not in deleted
    assert read(s3, versioned, "k") == b"first"
    for call in s3.get_object, s3.get_object_acl, s3.get_object_tagging, s3.delete_object_tagging:
        assert code_of(call, **at, VersionId=second) == "NoSuchVersion"
    assert code_of(s3.delete_object, **at, VersionId=second) == "ok"
    for bad in "x", "0", f"0{first}", f"+{first}", "9" * 20:
        assert code_of(s3.get_object, **at, VersionId=bad) == "InvalidArgument"


def test_a_marker_hides_its_key_and_can_only_be_deleted(s3, versioned):
    at, path = {"Bucket": versioned, "Key": "k"}, f"/{versioned}/k"
    kept = put(s3, versioned, "k", b"kept")
    markers = [s3.delete_object(**at) for _ in range(2)]
    assert all(marker["DeleteMarker"] for marker in markers)
    lower, upper = [marker["VersionId"] for marker in markers]
    assert ids(s3, versioned) == [upper, lower, kept]
    listed = s3.list_object_versions(Bucket=versioned)
    assert [entry["IsLatest"] for entry in listed["DeleteMarkers"] + listed["Versions"]] == [True, False, False]

    for method in "GET", "HEAD":
        for query, status, id in ("", 404, upper), (f"?versionId={lower}", 405, lower):
            reply = Signed(method, path + query).send()
            told = reply.headers["x-amz-delete-marker"], reply.headers["x-amz-version-id"]
            assert (reply.status, told, "Last-Modified" in reply.headers) == (status, ("true", id), status == 405)
    assert "x-amz-delete-marker" not in Signed("GET", f"{path}-never").send().headers
    for call in s3.get_object_tagging, s3.delete_object_tagging, s3.get_object_acl:
        assert code_of(call, **at, VersionId=upper) == "MethodNotAllowed"
    assert code_of(s3.copy_object, Bucket=versioned, Key="c", CopySource=at) == "NoSuchKey"
    assert code_of(s3.copy_object, Bucket=versioned, Key="c", CopySource=at | {"VersionId": upper}) == "InvalidRequest"
    assert code_of(s3.delete_bucket, Bucket=versioned) == "BucketNotEmpty"

    for id in upper, lower:
        removed = s3.delete_object(**at, VersionId=id)
        assert (removed["DeleteMarker"], removed["VersionId"]) == (True, id)
    assert s3.get_object(**at)["VersionId"] == kept


def test_conditions_take_a_marker_for_no_object(s3, versioned):
    at = {"Bucket": versioned, "Key": "k"}
    first = s3.put_object(**at, Body=b"first")
    marker = s3.delete_object(**at, IfMatch=first["ETag"])["VersionId"]
    assert code_of(s3.put_object, **at, IfMatch=first["ETag"]) == "NoSuchKey"
    assert code_of(s3.delete_object, **at, IfMatch="*") == "PreconditionFailed"
    assert code_of(s3.delete_object, **at, VersionId=marker, IfMatchSize=0) == "PreconditionFailed"
    second = put(s3, versioned, "k", b"second", IfNoneMatch="*")
    assert code_of(s3.put_object, **at, IfNoneMatch="*") == "PreconditionFailed"
    assert code_of(s3.delete_object, **at, VersionId=second, IfMatch=first["ETag"]) == "PreconditionFailed"
    s3.delete_object(**at, VersionId=first["VersionId"], IfMatch=first["ETag"])
    assert ids(s3, versioned) == [second, marker]


def test_the_null_version_is_from_before_versioning_or_from_a_suspension(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    put(s3, bucket, "k", b"before")
    switch(s3, bucket, "Enabled")
    assert s3.head_object(**at)["VersionId"] == "null"
    kept = put(s3, bucket, "k", b"kept")
    assert ids(s3, bucket) == [kept, "null"] and read(s3, bucket, "k", VersionId="null") == b"before"

    switch(s3, bucket, "Suspended")
    assert put(s3, bucket, "k", b"suspended") is None
    assert ids(s3, bucket) == ["null", kept] and read(s3, bucket, "k", VersionId="null") == b"suspended"
    for _ in range(2):
        marker = s3.delete_object(**at)
        assert (marker["DeleteMarker"], marker["VersionId"], ids(s3, bucket)) == (True, "null", ["null", kept])
    assert code_of(s3.get_object, **at, VersionId="null") == "MethodNotAllowed"
    s3.delete_object(**at, VersionId="null")
    assert read(s3, bucket, "k") == b"kept"


def test_delete_many_says_which_markers_it_made_and_removed(s3, versioned):
    gone, _ = put(s3, versioned, "a"), put(s3, versioned, "b")
    marker = s3.delete_object(Bucket=versioned, Key="c")["VersionId"]
    named = [{"Key": "a", "VersionId": gone}, {"Key": "b"}, {"Key": "c", "VersionId": marker}]
    named += [{"Key": "d", "VersionId": "999999999"}]
    deleted = s3.delete_objects(Bucket=versioned, Delete={"Objects": named})["Deleted"]
    made, _ = ids(s3, versioned)
    assert deleted == [
        named[0],
        named[1] | {"DeleteMarker": True, "DeleteMarkerVersionId": made},
        named[2] | {"DeleteMarker": True, "DeleteMarkerVersionId": marker},
        named[3],
    ]


def test_copies_and_uploads_make_versions_and_name_their_sources(s3, versioned):
    at = {"Bucket": versioned, "Key": "k"}
    first = put(s3, versioned, "k", b"first", Metadata={"n": "1"})
    relabelled = s3.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", Metadata={"n": "2"})
    assert (relabelled["CopySourceVersionId"], ids(s3, versioned)) == (first, [relabelled["VersionId"], first])
    old = at | {"VersionId": first}
    assert [s3.head_object(**which)["Metadata"]["n"] for which in (old, at)] == ["1", "2"]

    s3.delete_object(**at)
    for rewriting in {}, {"ChecksumAlgorithm": "SHA256"}:
        restored = s3.copy_object(**at, CopySource=old, **rewriting)["VersionId"]
        found = s3.get_object(**at)
        assert (found["VersionId"], found["Metadata"], found["Body"].read()) == (restored, {"n": "1"}, b"first")
    assert code_of(s3.copy_object, **at, CopySource=at | {"VersionId": "null"}) == "NoSuchVersion"

    put(s3, versioned, "k", b"other")
    upload = at | {"UploadId": s3.create_multipart_upload(**at)["UploadId"]}
    part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=old)
    parts = {"Parts": [{"PartNumber": 1, "ETag": part["CopyPartResult"]["ETag"]}]}
    joined = [s3.complete_multipart_upload(**upload, MultipartUpload=parts)["VersionId"] for _ in range(2)]
    assert (part["CopySourceVersionId"], joined) == (first, [ids(s3, versioned)[0]] * 2)
    put(s3, versioned, "k", b"later")
    assert read(s3, versioned, "k", VersionId=joined[0], PartNumber=1) == b"first"


@pytest.fixture
def history(s3, bucket):
    """Keys with the null version at the bottom, in the middle and on top. Gives all their versions in order."""
    keys = ["a", "b c+é", "d/gone", "e/1", "e/2", "f"]
    for key in keys[:2]:
        put(s3, bucket, key)
    for status, written in ("Enabled", keys), ("Suspended", ["a", "f"]), ("Enabled", ["a", "e/1"]):
        switch(s3, bucket, status)
        for key in written:
            put(s3, bucket, key)
    for key in "a", "d/gone":
        s3.delete_object(Bucket=bucket, Key=key)
    versions = versions_of(s3, bucket)
    assert [key for key, _ in versions] == [
        key for key, n in zip(keys, [4, 2, 2, 2, 1, 2], strict=True) for _ in range(n)
    ]
    assert [index for index, (_, id) in enumerate(versions) if id == "null"] == [2, 5, 11]
    return versions


def pages(s3, bucket, size, **arguments):
    paginator = s3.get_paginator("list_object_versions")
    for page in paginator.paginate(Bucket=bucket, PaginationConfig={"PageSize": size}, **arguments):
        entries = page.get("Versions", []) + page.get("DeleteMarkers", [])
        prefixes = [(folder["Prefix"], None) for folder in page.get("CommonPrefixes", [])]
        assert 0 < len(entries + prefixes) <= size
        yield [(entry["Key"], entry["VersionId"]) for entry in entries] + prefixes


def test_pages_of_any_size_give_each_version_and_folder_once(s3, bucket, history):
    rolled_up = [entry for entry in history if "/" not in entry[0]] + [("d/", None), ("e/", None)]
    for size in 1, 2, 3, 13:
        for arguments, wanted in [
            ({}, history),
            ({"Delimiter": "/"}, rolled_up),
            ({"Prefix": "e/", "Delimiter": "/"}, history[8:11]),
        ]:
            assert sorted(itertools.chain(*pages(s3, bucket, size, **arguments))) == sorted(wanted)
    # A folder that has only deleted keys is in no listing of objects.
    assert s3.list_objects_v2(Bucket=bucket, Delimiter="/")["CommonPrefixes"] == [{"Prefix": "e/"}]

    for index, (key, id) in enumerate(history):
        assert versions_of(s3, bucket, KeyMarker=key, VersionIdMarker=id) == history[index + 1 :]
    assert versions_of(s3, bucket, KeyMarker="a") == history[4:]
    assert versions_of(s3, bucket, KeyMarker="f", Prefix="e") == []
    assert code_of(s3.list_object_versions, Bucket=bucket, VersionIdMarker="null") == "InvalidArgument"
    encoded = s3.list_object_versions(Bucket=bucket, Prefix="b ", MaxKeys=1, EncodingType="url")
    assert encoded["Versions"][0]["Key"] == encoded["NextKeyMarker"] == "b%20c%2B%C3%A9"
    assert unquote(encoded["Prefix"]) == "b "


@pytest.mark.parametrize("size", [1, 3])
def test_paging_goes_on_while_the_listed_versions_are_deleted(s3, bucket, history, size):
    met = []
    for page in pages(s3, bucket, size):
        s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key, "VersionId": id} for key, id in page]})
        met += page
    assert (sorted(met), versions_of(s3, bucket)) == (sorted(history), [])


def test_a_page_ends_at_a_thousand_versions_of_one_key(s3, versioned):
    made = s3.delete_objects(Bucket=versioned, Delete={"Objects": [{"Key": "k"}] * 1000})["Deleted"]
    wanted = [put(s3, versioned, "k"), *sorted((entry["DeleteMarkerVersionId"] for entry in made), key=int)[::-1]]
    first, second = pages(s3, versioned, 2000)
    assert len(first) == 1000 and [id for _, id in first + second] == wanted


def test_markers_for_absent_keys_end_at_the_overhead_allowance_and_deletes_do_not(cluster, s3, versioned):
    put(s3, versioned, "k")
    cluster.berth("locker", "update", versioned, "--overhead", "1")
    assert code_of(s3.delete_object, Bucket=versioned, Key="absent") == "QuotaExceeded"
    assert s3.delete_object(Bucket=versioned, Key="k")["DeleteMarker"]


def test_a_copy_onto_itself_keeps_attributes_under_a_codec_and_for_a_key_that_cannot_see_them(cluster, versioned):
    cluster.berth("function", "attach", "zstd", versioned, "--on", "write")
    cluster.berth("put", "-", f"{versioned}/k", stdin=b"bytes")
    cluster.berth("attr", "set", f"{versioned}/k", "colour=red")
    tenant = cluster.client(cluster.key(versioned, versioned, "--allow", "read,write,fun-exe"))
    at = {"Bucket": versioned, "Key": "k"}
    tenant.copy_object(**at, CopySource=at, MetadataDirective="REPLACE", Metadata={"n": "2"})
    assert (len(ids(tenant, versioned)), tenant.head_object(**at)["Metadata"]) == (2, {"n": "2"})
    assert read(tenant, versioned, "k") == b"bytes"
    assert b"red" in cluster.berth("attr", "get", f"{versioned}/k", "colour")


def test_an_empty_version_id_deletes_nothing(s3, versioned):
    version = put(s3, versioned, "k")
    assert code_of(s3.delete_object, Bucket=versioned, Key="k", VersionId="") == "InvalidArgument"
    assert ids(s3, versioned) == [version]


def test_a_sigv2_url_for_one_version_cannot_be_made_to_read_a_later_one(cluster, s3, versioned):
    first = put(s3, versioned, "k", b"first")
    put(s3, versioned, "k", b"second")
    asked = {"Bucket": versioned, "Key": "k", "VersionId": first, "ResponseContentType": "x"}
    url = cluster.client(signature_version="s3").generate_presigned_url("get_object", asked)
    assert fetch(url).body == b"first"
    hidden = url.replace(f"versionId={first}&", "").replace("-type=x", f"-type=x%26versionId%3D{first}")
    assert fetch(hidden).status == 403
