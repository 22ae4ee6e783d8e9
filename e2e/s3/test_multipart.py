import base64
import hashlib
import io
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from botocore import httpchecksum

from cluster import MIB, Cluster, code_of, noise, read, until

PARTS = [noise(5 * MIB, 1), noise(5 * MIB + 1, 2), b"end"]
WHOLE = b"".join(PARTS)


def begin(s3, bucket, key="k", **options):
    at = {"Bucket": bucket, "Key": key}
    return at | {"UploadId": s3.create_multipart_upload(**at, **options)["UploadId"]}


def send(s3, upload, number, data, **options):
    sent = s3.upload_part(**upload, PartNumber=number, Body=data, **options)
    return {"PartNumber": number} | {name: sent[name] for name in sent if name.startswith(("ETag", "Checksum"))}


def complete(s3, upload, parts, **options):
    return code_of(s3.complete_multipart_upload, **upload, MultipartUpload={"Parts": parts}, **options)


def used(cluster, bucket):
    return json.loads(cluster.berth("locker", "show", bucket, "--json"))["used_bytes"]


def checksum(algorithm, data):
    return httpchecksum._CHECKSUM_CLS[algorithm.lower()]().handle(io.BytesIO(data))


def test_parts_in_any_order_make_one_object(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = begin(s3, bucket, Metadata={"a": "b"}, Tagging="t=1")
    send(s3, upload, 7, b"replaced")
    send(s3, upload, 8, b"left out")
    parts = [send(s3, upload, number, data) for number, data in zip([10000, 7, 2], PARTS[::-1], strict=True)][::-1]
    pages = s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 3})
    assert [[part["PartNumber"] for part in page["Parts"]] for page in pages] == [[2, 7, 8], [10000]]
    assert read(s3, bucket, "k") == b"old" and s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 1
    assert complete(s3, upload, parts) == "ok"
    found = s3.get_object(Bucket=bucket, Key="k")
    md5 = hashlib.md5(b"".join(hashlib.md5(part).digest() for part in PARTS)).hexdigest()
    assert (found["ETag"], found["Metadata"], found["TagCount"]) == (f'"{md5}-3"', {"a": "b"}, 1)
    assert found["Body"].read() == WHOLE == cluster.berth("get", f"{bucket}/k", "-")
    assert [read(s3, bucket, "k", PartNumber=number) for number in (1, 2, 3)] == PARTS
    assert s3.head_object(Bucket=bucket, Key="k", PartNumber=3)["PartsCount"] == 3
    assert code_of(s3.get_object, Bucket=bucket, Key="k", PartNumber=4) == "InvalidPartNumber"
    until(lambda: used(cluster, bucket) == len(WHOLE))


def test_a_refused_completion_can_be_corrected_and_a_repeated_one_succeeds(s3, bucket):
    upload = begin(s3, bucket)
    one, two, three, four = (send(s3, upload, n + 1, data) for n, data in enumerate([*PARTS, b""]))
    etag = s3.put_object(Bucket=bucket, Key="k", Body=b"old")["ETag"]
    for parts, options, code in [
        ([], {}, "MalformedXML"),
        ([two, one], {}, "InvalidPartOrder"),
        ([one, one], {}, "InvalidPartOrder"),
        ([one | {"ETag": two["ETag"]}], {}, "InvalidPart"),
        ([one | {"ChecksumCRC32": two["ChecksumCRC32"]}], {}, "InvalidPart"),
        ([one | {"PartNumber": 5}], {}, "InvalidPart"),
        ([three, four], {}, "EntityTooSmall"),
        ([one], {"MpuObjectSize": 1}, "InvalidRequest"),
        ([one], {"IfNoneMatch": "*"}, "PreconditionFailed"),
        ([one], {"IfMatch": '"other"'}, "PreconditionFailed"),
    ]:
        assert complete(s3, upload, parts, **options) == code, (parts, options)
    assert complete(s3, upload | {"Key": "other"}, [one]) == "NoSuchUpload"
    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(lambda _: complete(s3, upload, [one, four], IfMatch=etag), range(16))) == {"ok"}
    assert complete(s3, upload, [one]) == code_of(s3.abort_multipart_upload, **upload) == "NoSuchUpload"
    assert read(s3, bucket, "k") == PARTS[0]


@pytest.mark.parametrize(
    "algorithm, kind",
    [(name, "COMPOSITE") for name in ("CRC32", "CRC32C", "SHA1", "SHA256")]
    + [(name, "FULL_OBJECT") for name in ("CRC32", "CRC32C", "CRC64NVME")],
)
def test_checksums_of_parts_add_up(s3, bucket, algorithm, kind):
    upload, name = begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind), f"Checksum{algorithm}"
    parts = [send(s3, upload, n + 1, data, ChecksumAlgorithm=algorithm) for n, data in enumerate(PARTS)]
    sums = [checksum(algorithm, data) for data in PARTS]
    wanted = checksum(algorithm, WHOLE)
    if kind == "COMPOSITE":
        wanted = checksum(algorithm, b"".join(map(base64.b64decode, sums))) + "-3"
    assert complete(s3, upload, parts, **{name: sums[0]}) == "BadDigest"
    assert complete(s3, upload, parts, **{name: wanted}) == "ok"
    at = {"Bucket": bucket, "Key": "k"}
    found = s3.get_object(**at)
    assert (found[name], found["ChecksumType"]) == (wanted, kind) and found["Body"].read() == WHOLE
    assert s3.head_object(**at, PartNumber=2, ChecksumMode="ENABLED")[name] == sums[1]
    listed = s3.get_object_attributes(**at, ObjectAttributes=["ObjectParts"], MaxParts=1, PartNumberMarker=1)
    assert listed["ObjectParts"]["Parts"] == [{"PartNumber": 2, "Size": len(PARTS[1]), name: sums[1]}]


def test_parts_are_copied_from_ranges(s3, bucket):
    s3.put_object(Bucket=bucket, Key="a+b", Body=WHOLE)
    upload, source = begin(s3, bucket), {"CopySource": {"Bucket": bucket, "Key": "a+b"}}
    parts = []
    for number, options in (1, {"CopySourceRange": f"bytes=1-{6 * MIB}"}), (2, {}):
        copied = s3.upload_part_copy(**upload, **source, PartNumber=number, **options)
        parts.append({"PartNumber": number, "ETag": copied["CopyPartResult"]["ETag"]})
    for bad in f"bytes=0-{len(WHOLE)}", "bytes=1-", "0-1":
        assert code_of(s3.upload_part_copy, **upload, **source, PartNumber=1, CopySourceRange=bad) == "InvalidArgument"
    assert complete(s3, upload, parts) == "ok"
    assert read(s3, bucket, "k") == WHOLE[1 : 6 * MIB + 1] + WHOLE


def test_uploads_are_listed_in_order_until_they_are_aborted(cluster, s3, bucket):
    uploads = [begin(s3, bucket, key) for key in ("a", "a", "a", "a/1", "a/2", "b")]
    for size in 1, 2, 1000:
        paginate = s3.get_paginator("list_multipart_uploads").paginate
        found = paginate(Bucket=bucket, Delimiter="/", PaginationConfig={"PageSize": size}).build_full_result()
        assert [item["UploadId"] for item in found["Uploads"]] == [uploads[n]["UploadId"] for n in (0, 1, 2, 5)]
        assert found["CommonPrefixes"] == [{"Prefix": "a/"}]
    send(s3, uploads[0], 1, PARTS[0])
    for upload in uploads:
        s3.abort_multipart_upload(**upload)
    assert code_of(s3.upload_part, **uploads[0], PartNumber=1, Body=PARTS[0]) == "NoSuchUpload"
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    until(lambda: used(cluster, bucket) == 0)


def test_a_key_that_only_creates_keeps_to_its_own_uploads(cluster, s3, bucket):
    creator, others = cluster.client(cluster.key("creator", bucket, "--allow", "create")), begin(s3, bucket)
    assert code_of(creator.upload_part, **others, PartNumber=1) == "AccessDenied"
    assert code_of(creator.abort_multipart_upload, **others) == "AccessDenied"
    own = begin(creator, bucket)
    assert complete(creator, own, [send(creator, own, 1, b"new")]) == "ok"


def test_parts_are_repaired_and_outlive_their_gateway(cluster, s3, bucket):
    def pieces():
        return sum(disk["pieces"] for disk in json.loads(cluster.berth("status", "--json"))["disks"])

    cluster.berth("locker", "update", bucket, "--replicas", 1)
    with cluster.gateway() as (port, _):
        other = cluster.client(url=f"http://127.0.0.1:{port}")
        upload = begin(other, bucket)
        parts = [send(other, upload, n + 1, data) for n, data in enumerate(PARTS)]
    cluster.berth("locker", "update", bucket, "--replicas", 3)
    until(lambda: json.loads(cluster.berth("status", "--json"))["safety"] == "safe" and pieces() >= 15)
    cluster.berth("scrub", "--free-orphans")
    assert complete(s3, upload, parts) == "ok"
    cluster.berth("scrub")
    assert read(s3, bucket, "k") == WHOLE


def test_an_abandoned_upload_expires(cluster, tmp_path):
    with Cluster(tmp_path, BERTH_ABANDON_UPLOADS_AFTER="3s") as brief:
        s3 = brief.client()
        s3.create_bucket(Bucket="left")
        upload = begin(s3, "left")
        send(s3, upload, 1, b"part")
        until(lambda: used(brief, "left") == 0)
        assert code_of(s3.list_parts, **upload) == "NoSuchUpload"


def test_a_copy_shares_its_sources_parts_unless_it_needs_a_new_checksum(s3, bucket):
    upload = begin(s3, bucket)
    assert complete(s3, upload, [send(s3, upload, n, part) for n, part in enumerate(PARTS, 1)]) == "ok"
    etag = s3.head_object(Bucket=bucket, Key="k")["ETag"]
    source = {"Bucket": bucket, "CopySource": f"{bucket}/k"}
    assert s3.copy_object(**source, Key="shared")["CopyObjectResult"]["ETag"] == etag
    summed = s3.copy_object(**source, Key="summed", ChecksumAlgorithm="SHA256")["CopyObjectResult"]
    assert summed["ChecksumSHA256"] == base64.b64encode(hashlib.sha256(WHOLE).digest()).decode()
    s3.delete_object(Bucket=bucket, Key="k")
    assert read(s3, bucket, "shared") == WHOLE == read(s3, bucket, "summed")
    assert read(s3, bucket, "shared", PartNumber=2) == PARTS[1]
