"""Each parameter, header and element is obeyed, refused, or without effect."""

import base64
import hashlib

import botocore.session
import pytest
from awscrt.checksums import XXHash

from cluster import MIB, code_of, noise, read
from wire import Signed

PAST = "Wed, 01 Jan 2020 08:00:00 GMT"


@pytest.fixture
def old(s3, bucket):
    """Says whether the object `k` is still as it was."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    return lambda: read(s3, bucket, "k") == b"old"


@pytest.mark.parametrize(
    "method, target, headers",
    [
        *[("PUT", f"/k?{name}", {}) for name in ["versioning", "versionId=1", "partNumber=1", "cors"]],
        *[("PUT", f"/k?{name}", {}) for name in ["Tagging", "uploads", "function=zstd", "x-amz-acl=public-read-write"]],
        *[("PUT", f"?{name}", {}) for name in ["retention", "policyStatus", "logging", "website"]],
        *[("DELETE", target, {}) for target in ["?policyStatus", "?website", "?acl", "/k?acl", "/k?uploads"]],
        ("GET", "/k?torrent", {}),
        ("POST", "/k?restore", {}),
        ("POST", "/k", {"Content-Type": "multipart/form-data; boundary=b"}),
        ("PUT", "/k", {"x-amz-acl": "public-read-write"}),
        ("PUT", "/k?acl", {"x-amz-grant-read": "id=1"}),
        ("PUT", "/k", {"x-amz-server-side-encryption": "aws:kms"}),
        ("GET", "/k", {"x-amz-server-side-encryption-customer-algorithm": "AES256"}),
        ("PUT", "", {"x-amz-object-lock-mode": "COMPLIANCE"}),
        ("PUT", "/k", {"x-amz-rename-source": "other"}),
        ("PUT", "/k", {"x-amz-storage-class": "GLACIER"}),
        ("PUT", "/k", {"Content-Range": "bytes 1-2/3"}),
        ("PUT", "/k", {"If-Unmodified-Since": PAST}),
        ("PUT", "/k", {"x-amz-copy-source-if-match": "other"}),
        ("PUT", "/k", {"x-amz-copy-source": "a/b", "x-amz-copy-source-range": "bytes=0-1"}),
        ("PUT", "/k?tagging", {"If-Match": "other"}),
        ("DELETE", "/k", {"If-None-Match": "*"}),
        ("DELETE", "/k", {"If-Unmodified-Since": PAST}),
        ("POST", "?delete", {"If-Match": "other"}),
    ],
)
def test_what_is_not_implemented_says_so_and_changes_nothing(bucket, old, method, target, headers):
    assert Signed(method, f"/{bucket}{target}", headers).send(b"<x/>").code == "NotImplemented"
    assert old()


def test_no_call_in_awss_model_is_taken_for_another(bucket, old):
    """A call that AWS adds shows up here, until the gateway knows its sub-resource."""
    model = botocore.session.get_session().get_service_model("s3")
    calls = [model.operation_model(name).http for name in model.operation_names]
    targets = {call["requestUri"] for call in calls if "?" in call["requestUri"]}
    assert len(targets) > 30
    for target in sorted(targets):
        path = target.replace("{Bucket}", bucket).replace("{Key+}", "k")
        # The plain calls all succeed here: a listing, a read, CreateBucket and PutObject.
        assert Signed("HEAD", path).send().status == 501, target
        if not path.endswith("?acl"):
            refusals = {"NotImplemented", "MalformedXML", "MalformedPolicy", "InvalidArgument"}
            assert Signed("PUT", path).send().code in refusals, target
    assert old()


@pytest.mark.parametrize(
    "query, headers",
    [
        ("?x-purpose=snapshot", {}),
        ("?other=&partNumber=&versionId=", {}),
        ("", {"x-amz-acl": "", "x-amz-server-side-encryption": "", "x-amz-storage-class": "", "If-None-Match": ""}),
        ("", {"x-amz-server-side-encryption-bucket-key-enabled": "false", "x-amz-object-lock-legal-hold": "OFF"}),
        ("", {"x-amz-request-payer": "requester", "x-amz-unheard-of": "1", "x-amz-checksum-algorithm": ""}),
    ],
)
def test_what_asks_for_nothing_is_ignored(s3, bucket, query, headers):
    assert Signed("PUT", f"/{bucket}/k{query}", headers).send(b"new").status == 200
    assert Signed("GET", f"/{bucket}/k{query}", headers | {"x-amz-acl": "public-read"}).send().body == b"new"
    assert Signed("DELETE", f"/{bucket}/k{query}", headers).send().status == 204


def test_an_empty_header_is_absent_unless_it_says_which_bytes_are_meant(s3, bucket, old):
    at = f"/{bucket}/k"
    empty = {"x-amz-object-attributes": "ObjectParts", "x-amz-max-parts": "", "x-amz-part-number-marker": ""}
    assert Signed("GET", f"{at}?attributes", empty).send().status == 200
    onto_itself = {"x-amz-copy-source": at, "x-amz-storage-class": ""}
    assert Signed("PUT", at, onto_itself).send().code == "InvalidRequest"
    for name in "Content-MD5", "x-amz-checksum-crc32", "x-amz-write-offset-bytes", "x-amz-copy-source":
        assert Signed("PUT", at, {name: ""}).send().status == 400, name
    assert old()
    assert Signed("PUT", at, {"x-amz-write-offset-bytes": "3", "x-amz-tagging": ""}).send(b"er").status == 200
    assert read(s3, bucket, "k") == b"older"


def test_a_listings_empty_parameters_are_absent(bucket, old):
    query = "continuation-token=&delimiter=&encoding-type=&fetch-owner=&list-type=2&max-keys=&prefix="
    assert b"<Key>k</Key>" in Signed("GET", f"/{bucket}?{query}").send().body
    for query in "fetch-owner=maybe&list-type=2", "key-marker=k&upload-id-marker=what&uploads=":
        assert Signed("GET", f"/{bucket}?{query}").send().code == "InvalidArgument"


@pytest.mark.parametrize(
    "date, code",
    [
        *[(date, "PreconditionFailed") for date in [PAST, PAST.replace("01", "1"), PAST.replace("GMT", "UTC")]],
        ("2020-01-01T08:00:00Z", "PreconditionFailed"),
        ("last week", "InvalidArgument"),
    ],
)
def test_a_loose_date_never_lets_a_request_through(s3, bucket, old, date, code):
    copy = {"x-amz-copy-source": f"{bucket}/k", "x-amz-copy-source-if-unmodified-since": date}
    attributes = {"If-Unmodified-Since": date, "x-amz-object-attributes": "ETag"}
    assert Signed("GET", f"/{bucket}/k", {"If-Unmodified-Since": date}).send().code == code
    assert Signed("GET", f"/{bucket}/k?attributes", attributes).send().code == code
    assert Signed("PUT", f"/{bucket}/copy", copy).send().code == code
    assert Signed("DELETE", f"/{bucket}/k", {"x-amz-if-match-last-modified-time": date}).send().code == code
    assert old() and code_of(s3.head_object, Bucket=bucket, Key="copy") == "404"


def test_a_condition_holds_at_the_start_of_an_upload_too(bucket, old):
    start = [Signed("POST", f"/{bucket}/{key}?uploads", {"If-None-Match": "*"}).send().code for key in "kx"]
    assert start == ["PreconditionFailed", 200]


@pytest.mark.parametrize(
    "method, target, body",
    [
        ("POST", "?delete", "<Delete><Object><Key>k</Key></Object><DryRun>true</DryRun></Delete>"),
        ("PUT", "/k?tagging", "<Tagging><TagSet><Label/></TagSet></Tagging>"),
        ("PUT", "?cors", "<CORSConfiguration><AllowedOrigin>*</AllowedOrigin></CORSConfiguration>"),
        ("PUT", "", "<CreateBucketConfiguration><Versioning/></CreateBucketConfiguration>"),
    ],
)
def test_an_unknown_element_is_refused_by_name(bucket, old, method, target, body):
    reply = Signed(method, f"/{bucket}{target}").send(body.encode())
    assert reply.code == "MalformedXML" and b"has no meaning" in reply.body and old()


def test_a_storage_class_is_reported_everywhere_and_not_inherited(s3, bucket):
    def classes(key):
        at = {"Bucket": bucket, "Key": key}
        return {
            s3.head_object(**at).get("StorageClass", "STANDARD"),
            s3.get_object(**at).get("StorageClass", "STANDARD"),
            s3.get_object_attributes(**at, ObjectAttributes=["StorageClass"])["StorageClass"],
            s3.list_objects_v2(Bucket=bucket, Prefix=key)["Contents"][0]["StorageClass"],
            s3.list_object_versions(Bucket=bucket, Prefix=key)["Versions"][0]["StorageClass"],
        }

    s3.put_object(Bucket=bucket, Key="a", StorageClass="STANDARD_IA", Metadata={"m": "kept"})
    s3.copy_object(Bucket=bucket, Key="b", CopySource=f"{bucket}/a")
    assert (classes("a"), classes("b")) == ({"STANDARD_IA"}, {"STANDARD"})
    s3.copy_object(Bucket=bucket, Key="a", CopySource=f"{bucket}/a", StorageClass="GLACIER_IR")
    assert (classes("a"), s3.head_object(Bucket=bucket, Key="a")["Metadata"]) == ({"GLACIER_IR"}, {"m": "kept"})

    at = {"Bucket": bucket, "Key": "c"}
    at["UploadId"] = s3.create_multipart_upload(**at, StorageClass="ONEZONE_IA")["UploadId"]
    assert s3.list_parts(**at)["StorageClass"] == "ONEZONE_IA"
    assert s3.list_multipart_uploads(Bucket=bucket)["Uploads"][0]["StorageClass"] == "ONEZONE_IA"
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**at, PartNumber=1)["ETag"]}]
    s3.complete_multipart_upload(**at, MultipartUpload={"Parts": parts})
    assert classes("c") == {"ONEZONE_IA"}
    assert code_of(s3.put_object, Bucket=bucket, Key="d", StorageClass="FAST") == "InvalidStorageClass"


NEWER_CHECKSUMS = {
    "MD5": lambda data: hashlib.md5(data).digest(),
    "SHA512": lambda data: hashlib.sha512(data).digest(),
    "XXHASH64": XXHash.compute_xxhash64,
    "XXHASH3": XXHash.compute_xxhash3_64,
    "XXHASH128": XXHash.compute_xxhash3_128,
}


@pytest.mark.parametrize("algorithm", NEWER_CHECKSUMS)
def test_a_newer_checksum_is_verified_stored_and_composed(s3, bucket, algorithm):
    digest, field = NEWER_CHECKSUMS[algorithm], f"Checksum{algorithm}"
    at, data = {"Bucket": bucket, "Key": "k"}, [noise(5 * MIB), b"end"]

    def sum_of(data):
        return {field: base64.b64encode(digest(data)).decode()}

    assert code_of(s3.put_object, **at, Body=data[0], **sum_of(b"other")) == "BadDigest"
    s3.put_object(**at, Body=data[0], **sum_of(data[0]))
    assert s3.head_object(**at, ChecksumMode="ENABLED")[field] == sum_of(data[0])[field]
    copied = s3.copy_object(Bucket=bucket, Key="copy", CopySource=at)["CopyObjectResult"]
    assert copied[field] == sum_of(data[0])[field]
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ChecksumAlgorithm"] == [algorithm]

    upload = at | {"UploadId": s3.create_multipart_upload(**at, ChecksumAlgorithm=algorithm)["UploadId"]}
    parts = [{"PartNumber": number, **sum_of(part)} for number, part in enumerate(data, 1)]
    for part, body in zip(parts, data, strict=True):
        part["ETag"] = s3.upload_part(**upload, **part, Body=body)["ETag"]
    assert s3.list_parts(**upload)["Parts"][1][field] == parts[1][field]
    wrong = {"Parts": [parts[0], parts[1] | sum_of(b"other")]}
    assert code_of(s3.complete_multipart_upload, **upload, MultipartUpload=wrong) == "InvalidPart"
    done = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, ChecksumType="composite")
    assert done[field] == sum_of(b"".join(map(digest, data)))[field] + "-2"
    described = s3.get_object_attributes(**at, ObjectAttributes=["ObjectParts"])["ObjectParts"]
    assert described["Parts"][1][field] == parts[1][field]
