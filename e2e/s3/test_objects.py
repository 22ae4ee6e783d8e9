import hashlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from cluster import MIB, code_of, noise, read
from wire import Signed

HEADERS = {
    "CacheControl": "no-cache",
    "ContentDisposition": 'attachment; filename="a b"',
    "ContentEncoding": "gzip",
    "ContentLanguage": "de",
    "ContentType": "text/csv",
    "Metadata": {"colour": "red  and blue", "empty": ""},
}


def race(work, count=16):
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, range(count)))


@pytest.mark.parametrize("size", [0, 1, 256 * 1024 + 1, 4 * MIB, 4 * MIB + 1, 70 * MIB])
def test_bytes_and_their_md5_come_back(s3, bucket, size):
    data = noise(size)
    etag = s3.put_object(Bucket=bucket, Key="k", Body=data)["ETag"]
    assert etag == f'"{hashlib.md5(data).hexdigest()}"' == s3.head_object(Bucket=bucket, Key="k")["ETag"]
    assert read(s3, bucket, "k") == data


def test_headers_are_kept_overridden_and_replaced(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**at, **HEADERS)
    for found in s3.head_object(**at), s3.get_object(**at):
        assert {name: found[name] for name in HEADERS} == HEADERS
    assert s3.get_object(**at, ResponseContentType="a/b")["ContentType"] == "a/b"
    assert code_of(s3.get_object, **at, ResponseContentType="a\r\nSet-Cookie: b") == "InvalidArgument"
    assert code_of(s3.put_object, **at, Metadata={"a": "x" * 2048}) == "MetadataTooLarge"
    s3.put_object(**at)
    assert [s3.head_object(**at)[name] for name in ("ContentType", "Metadata")] == ["binary/octet-stream", {}]


@pytest.mark.parametrize(
    "asked, status, shown, body",
    [
        ("0-0", 206, "0-0/10", b"0"),
        ("9-", 206, "9-9/10", b"9"),
        ("8-99", 206, "8-9/10", b"89"),
        ("8-18446744073709551615", 206, "8-9/10", b"89"),
        ("-3", 206, "7-9/10", b"789"),
        ("-99", 206, "0-9/10", b"0123456789"),
        ("10-", 416, "*/10", None),
        ("-0", 416, "*/10", None),
        ("5-2", 200, None, b"0123456789"),
        ("0-1,3-4", 200, None, b"0123456789"),
    ],
)
def test_ranges_at_the_edges(s3, bucket, asked, status, shown, body):
    s3.put_object(Bucket=bucket, Key="k", Body=b"0123456789")
    head, got = (Signed(method, f"/{bucket}/k", {"Range": f"bytes={asked}"}).send() for method in ("HEAD", "GET"))
    for reply in head, got:
        assert (reply.status, reply.headers["Content-Range"]) == (status, shown and f"bytes {shown}")
    assert got.body == body or got.code == "InvalidRange"


def test_an_empty_object_has_only_a_tail_and_one_part(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**at)
    assert code_of(s3.get_object, **at, Range="bytes=0-") == "InvalidRange"
    assert read(s3, bucket, "k", Range="bytes=-1") == b""
    assert read(s3, bucket, "k", PartNumber=1) == b""
    assert code_of(s3.get_object, **at, PartNumber=2) == "InvalidPartNumber"


def test_an_empty_upload_does_not_garble_the_next_answer(cluster, bucket):
    s3 = cluster.client(read_timeout=10)
    s3.put_object(Bucket=bucket, Key="k", Body=b"")
    assert code_of(s3.put_object, Bucket=bucket, Key="k", Body=b"x", IfNoneMatch="*") == "PreconditionFailed"


def test_what_is_missing_is_named(s3, bucket):
    assert code_of(s3.get_object, Bucket=bucket, Key="k") == "NoSuchKey"
    assert code_of(s3.head_object, Bucket=bucket, Key="k") == "404"
    assert code_of(s3.delete_object, Bucket=bucket, Key="k") == "ok"
    assert code_of(s3.put_object, Bucket=bucket, Key="é" * 513) == "KeyTooLongError"
    for call in s3.get_object, s3.put_object, s3.delete_object, s3.create_multipart_upload:
        assert code_of(call, Bucket="absent", Key="k") == "NoSuchBucket"
    assert code_of(s3.put_object, Bucket="absent", Key="k", Body=noise(9 * MIB)) == "NoSuchBucket"


def test_conditional_reads_and_copies(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    etag = s3.put_object(**at, Body=b"x")["ETag"]
    now = s3.head_object(**at)["LastModified"]
    before = now - timedelta(seconds=1)
    for conditions, code in [
        ({"IfMatch": f'"other", {etag}'}, "ok"),
        ({"IfMatch": '"other"'}, "PreconditionFailed"),
        ({"IfNoneMatch": etag}, "304"),
        ({"IfModifiedSince": now}, "304"),
        ({"IfModifiedSince": before}, "ok"),
        ({"IfUnmodifiedSince": now}, "ok"),
        ({"IfUnmodifiedSince": before}, "PreconditionFailed"),
        ({"IfMatch": etag, "IfUnmodifiedSince": before}, "ok"),
        ({"IfNoneMatch": etag, "IfModifiedSince": before}, "304"),
    ]:
        assert code_of(s3.get_object, **at, **conditions) == code, conditions
        of_source = {f"CopySource{name}": value for name, value in conditions.items()}
        copied = code_of(s3.copy_object, Bucket=bucket, Key="copy", CopySource=at, **of_source)
        assert copied == code.replace("304", "PreconditionFailed"), conditions


def test_one_of_racing_conditional_changes_wins(s3, bucket):
    at, source = {"Bucket": bucket, "Key": "k"}, {"Bucket": bucket, "Key": "source"}
    assert code_of(s3.put_object, **at, IfMatch='"none"') == "NoSuchKey"
    codes = race(lambda n: code_of(s3.put_object, **at, Body=b"a%d" % n, IfNoneMatch="*"))
    assert sorted(codes) == ["PreconditionFailed"] * 15 + ["ok"]
    assert read(s3, bucket, "k") == b"a%d" % codes.index("ok")
    s3.put_object(**source, Body=b"copied")
    changes = [
        lambda n, etag: code_of(s3.put_object, **at, Body=b"b%d" % n, IfMatch=etag),
        lambda n, etag: code_of(s3.copy_object, **at, CopySource=source, IfMatch=etag),
        lambda n, etag: code_of(s3.delete_object, **at, IfMatch=etag),
    ]
    for turn in range(9):
        etag = s3.put_object(**at, Body=b"start")["ETag"]
        codes = race(lambda n, etag=etag, turn=turn: changes[(n + turn) % 3](n, etag))
        assert codes.count("ok") == 1 and set(codes) <= {"ok", "PreconditionFailed", "NoSuchKey"}, codes


def test_appends_land_once_each(s3, bucket):
    at = {"Bucket": bucket, "Key": "log"}
    first = s3.put_object(**at, Body=b"start", WriteOffsetBytes=0, ContentType="text/plain")
    codes = race(lambda n: code_of(s3.put_object, **at, Body=b"%02d" % n, WriteOffsetBytes=5))
    assert sorted(codes) == ["InvalidWriteOffset"] * 15 + ["ok"]
    assert s3.put_object(**at, Body=noise(9 * MIB), WriteOffsetBytes=7)["Size"] == 7 + 9 * MIB
    found = s3.get_object(**at)
    assert found["Body"].read() == b"start%02d" % codes.index("ok") + noise(9 * MIB)
    assert found["ContentType"] == "text/plain" and found["ETag"] != first["ETag"]


def test_a_read_never_mixes_racing_writes(s3, bucket):
    versions = [bytes([n]) * (5 * MIB + n) for n in range(3)]
    s3.put_object(Bucket=bucket, Key="k", Body=versions[0])

    def work(n):
        for _ in range(5):
            if n < 3:
                s3.put_object(Bucket=bucket, Key="k", Body=versions[n])
            found = s3.get_object(Bucket=bucket, Key="k")
            data = found["Body"].read()
            assert data in versions and hashlib.md5(data).hexdigest() in found["ETag"]

    race(work, 6)


def test_a_copy_keeps_or_replaces_headers_and_tags(s3, bucket):
    source, target, data = {"Bucket": bucket, "Key": "a"}, {"Bucket": bucket, "Key": "b"}, noise(9 * MIB)
    etag = s3.put_object(**source, Body=data, Tagging="t=1+2", **HEADERS)["ETag"]
    assert s3.copy_object(**target, CopySource=source, ContentType="a/b")["CopyObjectResult"]["ETag"] == etag
    assert s3.head_object(**target)["ContentType"] == "text/csv"
    assert code_of(s3.copy_object, **target, CopySource=target) == "InvalidRequest"
    s3.copy_object(**target, CopySource=target, MetadataDirective="REPLACE", Metadata={"new": "1"})
    found = s3.get_object(**target)
    assert (found["Metadata"], found["ETag"], found["TagCount"]) == ({"new": "1"}, etag, 1)
    assert found["Body"].read() == data
    assert s3.get_object_tagging(**target)["TagSet"] == [{"Key": "t", "Value": "1 2"}]
    s3.copy_object(**target, CopySource=source, TaggingDirective="REPLACE")
    assert s3.get_object_tagging(**target)["TagSet"] == []
    assert code_of(s3.copy_object, **target, CopySource=f"{bucket}/absent") == "NoSuchKey"


def test_tags_change_without_the_object(s3, bucket):
    at, tags = {"Bucket": bucket, "Key": "k"}, [{"Key": f"é&{n}", "Value": ""} for n in range(11)]
    etag = s3.put_object(**at, Body=b"x")["ETag"]
    s3.put_object_tagging(**at, Tagging={"TagSet": tags[:10]})
    for bad in tags, tags[:1] * 2, [{"Key": "x" * 129, "Value": ""}]:
        assert code_of(s3.put_object_tagging, **at, Tagging={"TagSet": bad}) == "InvalidTag"
    assert s3.get_object_tagging(**at)["TagSet"] == tags[:10]
    s3.delete_object_tagging(**at)
    assert (s3.get_object_tagging(**at)["TagSet"], s3.head_object(**at)["ETag"]) == ([], etag)


def test_delete_many_reports_each_key(s3, bucket):
    for key in "abc":
        s3.put_object(Bucket=bucket, Key=key)
    objects = [{"Key": "a", "VersionId": "null"}, {"Key": "b", "ETag": '"x"'}, {"Key": "c", "VersionId": "7"}]
    done = s3.delete_objects(Bucket=bucket, Delete={"Objects": [*objects, {"Key": "absent"}]})
    assert done["Deleted"] == [objects[0], {"Key": "absent"}]
    assert [error["Code"] for error in done["Errors"]] == ["PreconditionFailed", "InvalidArgument"]
    assert code_of(s3.delete_objects, Bucket=bucket, Delete={"Objects": [{"Key": "b"}] * 1001}) == "MalformedXML"
    split = b"<Delete><Object><Key>b<![CDATA[ackup]]></Key></Object></Delete>"
    assert Signed("POST", f"/{bucket}?delete").send(split).code == "MalformedXML"
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 2
