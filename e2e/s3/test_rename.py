"""RenameObject."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from urllib.parse import quote

import pytest

from cluster import code_of, read, versions_of

PAST, FUTURE = datetime(2020, 1, 1, tzinfo=UTC), datetime(2099, 1, 1, tzinfo=UTC)


def keys(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def rename(s3, bucket, source, key, **arguments):
    return code_of(s3.rename_object, Bucket=bucket, Key=key, RenameSource=source, **arguments)


def test_a_renamed_object_is_as_it_was(s3, bucket):
    def facts(key):
        found = s3.get_object(Bucket=bucket, Key=key)
        assert "x-amz-client-token" not in found["ResponseMetadata"]["HTTPHeaders"]
        return [found[name] for name in ("ETag", "LastModified", "Metadata", "TagCount")], found["Body"].read()

    names = ["a b+é", "d/b", "d/c", "e"]
    s3.put_object(Bucket=bucket, Key=names[0], Body=b"moved", Metadata={"a": "1"}, Tagging="b=2")
    s3.put_object(Bucket=bucket, Key="e", Body=b"replaced")
    before = facts(names[0])
    for start, source, key in zip(["", f"{bucket}/", f"/{bucket}/"], names, names[1:], strict=False):
        assert rename(s3, bucket, start + quote(source), key) == "ok"
    assert (keys(s3, bucket), facts("e")) == (["e"], before)
    for source, code in [
        ("absent", "NoSuchKey"),
        ("e", "InvalidRequest"),
        ("d?versionId=null", "InvalidArgument"),
        (f"{bucket}/", "InvalidArgument"),
        ("x" * 1025, "KeyTooLongError"),
    ]:
        assert rename(s3, bucket, source, "e") == code


@pytest.mark.parametrize("end", ["Source", "Destination"])
def test_each_condition_decides(s3, bucket, end):
    s3.put_object(Bucket=bucket, Key="b")
    etag = s3.head_object(Bucket=bucket, Key="b")["ETag"]
    for name, failing, holding in [
        ("IfMatch", '"other"', etag),
        ("IfNoneMatch", "*", '"other"'),
        ("IfModifiedSince", FUTURE, PAST),
        ("IfUnmodifiedSince", PAST, FUTURE),
    ]:
        s3.put_object(Bucket=bucket, Key="a")
        assert rename(s3, bucket, "a", "b", **{end + name: failing}) == "PreconditionFailed"
        assert rename(s3, bucket, "a", "b", **{end + name: holding}) == "ok"


def test_an_absent_destination_matches_nothing(s3, bucket):
    s3.put_object(Bucket=bucket, Key="a")
    for condition in {"DestinationIfMatch": "*"}, {"DestinationIfModifiedSince": PAST}:
        assert rename(s3, bucket, "a", "b", **condition) == "PreconditionFailed"
    assert rename(s3, bucket, "a", "b", DestinationIfUnmodifiedSince=PAST) == "ok"


def test_of_racing_renames_one_wins(s3, bucket):
    sources = [f"from-{n}" for n in range(8)]
    for source in sources:
        s3.put_object(Bucket=bucket, Key=source, Body=source.encode())
    with ThreadPoolExecutor(8) as pool:
        codes = list(pool.map(lambda source: rename(s3, bucket, source, "to", DestinationIfNoneMatch="*"), sources))
        assert sorted(codes) == ["PreconditionFailed"] * 7 + ["ok"]
        assert read(s3, bucket, "to").decode() == sources[codes.index("ok")]
        codes = list(pool.map(lambda n: rename(s3, bucket, "to", f"on-{n}"), range(8)))
    assert sorted(codes) == ["NoSuchKey"] * 7 + ["ok"] and len(keys(s3, bucket)) == 8


def test_a_request_that_is_sent_again_succeeds_and_does_nothing(s3, bucket):
    same = {"ClientToken": "t" * 64, "DestinationIfNoneMatch": "*"}
    s3.put_object(Bucket=bucket, Key="a", Body=b"first")
    assert [rename(s3, bucket, "a", "b", **same) for _ in range(2)] == ["ok", "ok"]
    s3.put_object(Bucket=bucket, Key="a", Body=b"second")
    assert rename(s3, bucket, "a", "b", **same) == "ok"
    assert rename(s3, bucket, "a", "b", ClientToken=same["ClientToken"]) == "IdempotencyParameterMismatch"
    assert rename(s3, bucket, "a", "b", ClientToken="t" * 65) == "InvalidArgument"
    assert [read(s3, bucket, key) for key in "ab"] == [b"second", b"first"]


def test_with_versioning_both_keys_keep_their_past(cluster, s3, versioned):
    ids = [s3.put_object(Bucket=versioned, Key=key, Body=key.encode())["VersionId"] for key in "ab"]
    writer = cluster.client(cluster.key(versioned, versioned, "--allow", "read,write"))
    assert [rename(client, versioned, "a", "b") for client in (writer, s3)] == ["AccessDenied", "ok"]
    assert (keys(s3, versioned), len(versions_of(s3, versioned))) == (["b"], 4)
    assert [read(s3, versioned, key, VersionId=id) for key, id in zip("ab", ids, strict=True)] == [b"a", b"b"]
