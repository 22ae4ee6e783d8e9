import base64
import datetime
import hashlib
import socket
from unittest import mock

import pytest
from botocore import auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from cluster import MIB, code_of, noise, read, until
from wire import SIGNED_CHUNKS, UNSIGNED_CHUNKS, Reply, Signed, crc32, fetch, sha256

ALGORITHMS = ["CRC32", "CRC32C", "CRC64NVME", "SHA1", "SHA256"]
SKEWED = "RequestTimeTooSkewed"


@pytest.fixture
def old(s3, bucket):
    """The path of an object that the test must leave as it is."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    yield f"/{bucket}/k"
    assert read(s3, bucket, "k") == b"old"


def chunked(path, payload, size, trailer=False):
    headers = {"Content-Encoding": "aws-chunked", "x-amz-decoded-content-length": str(size)}
    return Signed("PUT", path, headers | ({"x-amz-trailer": "x-amz-checksum-crc32"} if trailer else {}), payload)


@pytest.mark.parametrize("version", [None, "s3v4"], ids=["default", "v4"])
def test_presigned_urls_do_what_was_signed_and_no_more(cluster, bucket, version):
    s3, at = cluster.client(signature_version=version), {"Bucket": bucket, "Key": "a b+é"}
    put = s3.generate_presigned_url("put_object", at | {"Metadata": {"m": "1"}, "ContentType": "a/b"})
    assert ("AWSAccessKeyId" in put) == (version is None)
    headers = {"Content-Type": "a/b", "x-amz-meta-m": "1"}
    assert fetch(put, "PUT", b"data", headers).status == 200
    for more in {"x-amz-copy-source": f"{bucket}/other"}, {"x-amz-tagging": "a=b"}, {"x-amz-meta-m": "2"}:
        assert fetch(put, "PUT", b"", headers | more).status == 403
    assert fetch(put + "&x-amz-meta-n=1", "PUT", b"", headers).status == 403
    if version is None:
        untyped = s3.generate_presigned_url("put_object", at)
        assert fetch(untyped, "PUT", b"", {"Content-Type": "text/html", "content-type": "text/html"}).status == 400
    get = s3.generate_presigned_url("get_object", at | {"ResponseContentLanguage": "fr"})
    found = fetch(get)
    assert (found.body, found.headers["x-amz-meta-m"], found.headers["Content-Language"]) == (b"data", "1", "fr")
    assert fetch(get, "DELETE").status == fetch(get + "&function=zstd").status == 403
    brief = s3.generate_presigned_url("get_object", at, ExpiresIn=1)
    until(lambda: fetch(brief).code == "AccessDenied")


def test_bad_signatures_are_refused(cluster, bucket, old):
    assert fetch(cluster.url + old, "PUT", b"new").code == "AccessDenied"
    assert Signed("PUT", old).send(b"new", **{"x-amz-meta-added": "1"}).code == "AccessDenied"
    assert Signed("PUT", old).send(b"new", **{"x-amz-copy-source": b"\xff"}).code == "InvalidArgument"
    assert Signed("PUT", old, payload=sha256(b"new")).send(b"wen").code == "XAmzContentSHA256Mismatch"
    at = {"Bucket": bucket, "Key": "k"}
    for name, code in ("ACCESS_KEY_ID", "InvalidAccessKeyId"), ("SECRET_ACCESS_KEY", "SignatureDoesNotMatch"):
        assert code_of(cluster.client(cluster.variables | {f"BERTH_{name}": "wrong"}).put_object, **at) == code
    assert code_of(cluster.client(signature_version="s3").put_object, **at) == "InvalidRequest"
    long = cluster.client(signature_version="s3v4").generate_presigned_url("put_object", at, ExpiresIn=8 * 86400)
    assert fetch(long, "PUT", b"new").code == "AuthorizationQueryParametersError"


def test_sigv2_takes_only_the_sub_resources_that_it_signs(s3, bucket, old):
    url = s3.generate_presigned_url("get_object", {"Bucket": bucket, "Key": "k"})
    assert fetch(url + "&unknown=1").body == b"old"
    for name in "encryption", "publicAccessBlock", "policyStatus", "ownershipControls", "events", "Tagging":
        assert fetch(f"{url}&{name}").code == "AccessDenied", name
    tags = s3.generate_presigned_url("get_object_tagging", {"Bucket": bucket, "Key": "k"})
    assert b"<TagSet" in fetch(tags).body
    assert fetch(tags.replace("?tagging", "?response-expires=1%26tagging")).code == "AccessDenied"


def test_a_key_may_sign_for_several_regions_in_turn_and_each_is_checked(bucket, old):
    for region in "us-east-1", "eu-west-1", "us-east-1", "r" * 200, "":
        signed = Signed("GET", old, region=region)
        assert signed.send().body == b"old"
        elsewhere = signed.headers["Authorization"].replace(f"/{region}/s3", "/other/s3")
        assert signed.send(Authorization=elsewhere).code == "SignatureDoesNotMatch"


def test_a_path_may_be_signed_as_it_is_sent_or_escaped(s3, bucket):
    s3.put_object(Bucket=bucket, Key="day=1/a:b", Body=b"found")
    assert Signed("GET", f"/{bucket}/day=1/a:b").send().body == b"found"
    signed = Signed("GET", f"/{bucket}/day%3D1/a%3Ab")
    signed.path = f"/{bucket}/day=1/a:b"
    assert signed.send().body == b"found"
    signed.path = f"/{bucket}/day=2/a:b"
    assert signed.send().code == "SignatureDoesNotMatch"


def test_a_presigned_url_is_refused_outside_its_time(cluster, old):
    key = Credentials(cluster.variables["AWS_ACCESS_KEY_ID"], cluster.variables["AWS_SECRET_ACCESS_KEY"])
    for minutes, life_s, code in (-60, 3700, 200), (-60, 3500, "AccessDenied"), (14, 60, 200), (16, 60, SKEWED):
        time = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=minutes)
        request = AWSRequest("GET", cluster.url + old)
        with mock.patch.object(auth, "get_current_datetime", lambda time=time: time):
            auth.S3SigV4QueryAuth(key, "s3", "us-east-1", expires=life_s).add_auth(request)
        assert fetch(request.url).code == code, (minutes, life_s)


def test_a_hash_in_a_presigned_url_binds_the_body_whatever_the_headers_say(cluster, old):
    key = Credentials(cluster.variables["AWS_ACCESS_KEY_ID"], cluster.variables["AWS_SECRET_ACCESS_KEY"])
    request = AWSRequest("PUT", f"{cluster.url}{old}?X-Amz-Content-Sha256={sha256(b'old')}")
    auth.S3SigV4QueryAuth(key, "s3", "us-east-1").add_auth(request)
    for body, code in (b"old", 200), (b"new", "XAmzContentSHA256Mismatch"):
        assert fetch(request.url, "PUT", body, {"x-amz-content-sha256": "UNSIGNED-PAYLOAD"}).code == code


def test_a_signed_header_is_refused_outside_its_time(old):
    for minutes, code in (-16, SKEWED), (-14, 200), (14, 200), (16, SKEWED):
        time = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=minutes)
        with mock.patch.object(auth, "get_current_datetime", lambda time=time: time):
            assert Signed("GET", old).send().code == code, minutes


def test_the_list_of_signed_headers_cannot_be_padded(bucket, old):
    signed, source = Signed("PUT", old), {"x-amz-copy-source": f"{bucket}/other"}
    for more in ";x-amz-copy-source ", ";X-Amz-Copy-Source", ";x-amz-copy-source" * 3000:
        padded = signed.headers["Authorization"].replace(", Signature", f"{more}, Signature")
        assert b"listed twice" in signed.send(Authorization=padded, **source).body


def test_signatures_hold_behind_a_proxy_and_for_a_virtual_host(cluster, bucket, old):
    added = {"X-Forwarded-For": "192.0.2.1", "X-Amzn-Trace-Id": "Root=1", "Via": "1.1 proxy"}
    for host, path in ("s3.example.com", old), (f"{bucket}.localhost:8443", "/k"):
        signed = Signed("GET", path, url=f"https://{host}")
        assert signed.send(url=cluster.url, **added).body == b"old"
        assert signed.send(url=cluster.url, Host="backend").code == "SignatureDoesNotMatch"
        assert signed.send(url=cluster.url, Host="backend", **{"X-Forwarded-Host": host}).body == b"old"


def test_a_forwarded_virtual_host_names_the_bucket_for_any_key_and_for_a_preflight(cluster, s3, bucket):
    host = f"{bucket}.localhost"
    by_proxy = {"Host": "backend", "X-Forwarded-Host": host}
    s3.put_object(Bucket=bucket, Key="My_Photo.JPG", Body=b"found")
    assert Signed("GET", "/My_Photo.JPG", url=f"http://{host}").send(url=cluster.url, **by_proxy).body == b"found"
    missing = Signed("GET", "/absent", url=f"http://{host}").send(url=cluster.url, **by_proxy)
    assert f"<Key>absent</Key><BucketName>{bucket}<".encode() in missing.body
    rule = {"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    asked = {"Origin": "https://example.com", "Access-Control-Request-Method": "GET"}
    assert fetch(f"{cluster.url}/absent", "OPTIONS", headers=asked | by_proxy).status == 200


@pytest.mark.parametrize("trailer", [False, True])
@pytest.mark.parametrize("parts", [[], [b"5\r\n", b"x"], [noise(20 * MIB), b"end"]], ids=["none", "small", "huge"])
def test_signed_chunks_are_stored_without_their_framing(s3, bucket, parts, trailer):
    data = b"".join(parts)
    signed = chunked(f"/{bucket}/k", SIGNED_CHUNKS + "-TRAILER" * trailer, len(data), trailer)
    assert signed.send(signed.chunks(parts, trailer and f"x-amz-checksum-crc32:{crc32(data)}")).code == 200
    found = s3.get_object(Bucket=bucket, Key="k")
    assert found["Body"].read() == data and "ContentEncoding" not in found


def test_broken_chunks_leave_the_old_object(old):
    signed, trailer = chunked(old, SIGNED_CHUNKS + "-TRAILER", 6, True), f"x-amz-checksum-crc32:{crc32(b'one...')}"
    body = signed.chunks([b"one", b"..."], trailer)
    for broken, code in [
        (body.replace(b"one", b"two"), "SignatureDoesNotMatch"),
        (body.replace(crc32(b"one...").encode(), b"AAAAAA=="), "SignatureDoesNotMatch"),
        (body[: body.index(b"0;chunk")], "IncompleteBody"),
        (signed.chunks([b"one"], trailer), "IncompleteBody"),
        (signed.chunks([b"one", b"...", b"more"], trailer), "IncompleteBody"),
        (signed.chunks([b"two", b"..."], trailer), "BadDigest"),
        (signed.chunks([b"one", b"..."]), "MalformedTrailerError"),
        (b"6\r\none...\r\n0\r\n\r\n", "SignatureDoesNotMatch"),
    ]:
        assert signed.send(broken).code == code, broken
    plain = b"3\r\nnew\r\n0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n"
    assert chunked(old, UNSIGNED_CHUNKS, 3, True).send(plain).code == "BadDigest"
    assert chunked(old, "UNSIGNED-PAYLOAD", 3).send(plain).code == "InvalidRequest"


@pytest.mark.parametrize("size", [10, 80 * MIB])
def test_a_cut_or_corrupt_upload_leaves_the_old_object(old, size):
    data = noise(size)
    connection = Signed("PUT", old).start(size + 1)
    connection.send(data)
    connection.sock.shutdown(socket.SHUT_WR)
    assert Reply(connection).code == "IncompleteBody"
    md5 = base64.b64encode(hashlib.md5(b"other").digest()).decode()
    assert Signed("PUT", old, {"Content-MD5": md5}).send(data).code == "BadDigest"


def test_bodies_past_a_limit_are_refused_before_they_are_sent(cluster, bucket, old):
    assert Reply(Signed("PUT", old).start(6 << 30)).code == "EntityTooLarge"
    assert Reply(Signed("POST", f"/{bucket}?delete").start(1 << 30)).code == "MaxMessageLengthExceeded"
    assert Reply(Signed("DELETE", old).start(MIB)).code == "MaxMessageLengthExceeded"
    assert fetch(f"{cluster.url}{old}?" + "&".join(f"x-amz-{n}" for n in range(999))).code == "InvalidArgument"
    assert Signed("PUT", old, {"Content-MD5": "junk"}).send(b"new").code == "InvalidDigest"
    delete = b"<Delete><Object><Key>k</Key></Object></Delete>"
    assert Signed("POST", f"/{bucket}?delete", {"x-amz-checksum-crc32": "AAAAAA=="}).send(delete).code == "BadDigest"


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_checksums_are_verified_stored_and_returned(s3, bucket, algorithm):
    at, name = {"Bucket": bucket, "Key": "k"}, f"Checksum{algorithm}"
    value = s3.put_object(**at, Body=b"0123456789", ChecksumAlgorithm=algorithm)[name]
    assert code_of(s3.put_object, **at, Body=b"other", **{name: value}) == "BadDigest"
    assert name not in s3.head_object(**at) and name not in s3.get_object(**at, Range="bytes=1-")
    found = s3.get_object(**at, ChecksumMode="ENABLED")
    assert (found["Body"].read(), found[name], found["ChecksumType"]) == (b"0123456789", value, "FULL_OBJECT")
    attributes = s3.get_object_attributes(**at, ObjectAttributes=["Checksum", "ETag", "ObjectSize"])
    assert (attributes["Checksum"][name], attributes["ObjectSize"]) == (value, 10)
    assert attributes["ETag"] == found["ETag"].strip('"')
    assert s3.copy_object(Bucket=bucket, Key="copy", CopySource=at)["CopyObjectResult"][name] == value
    assert s3.list_objects_v2(Bucket=bucket)["Contents"][0]["ChecksumAlgorithm"] == [algorithm]
