"""An error always parses, and has the elements that S3 gives."""

import base64
import hashlib
import hmac
from urllib.parse import quote
from xml.etree import ElementTree

import pytest

from wire import SIGNED_CHUNKS, Signed, crc32, fetch, sha256

UPLOAD = "00000000000000ff"
PAST = "Wed, 01 Jan 2020 08:00:00 GMT"


def elements(reply):
    found = {child.tag: child.text for child in ElementTree.fromstring(reply.body)}
    assert found["RequestId"] == reply.headers["x-amz-request-id"] and found["HostId"] == reply.headers["x-amz-id-2"]
    assert not any(word in found["Message"] for word in ["locker", "berth ", " --", "\\u{", "127.0.0.1"]), found
    return found


@pytest.mark.parametrize(
    "method, target, headers, wanted",
    [
        ("GET", "/k", {"Range": "bytes=0-"}, {"RangeRequested": "bytes=0-", "ActualObjectSize": "0"}),
        ("GET", "/k?partNumber=2", {}, {"PartNumberRequested": "2", "ActualPartCount": "1"}),
        ("GET", "/k", {"If-Match": "other"}, {"Condition": "If-Match"}),
        ("GET", "/k", {"If-Unmodified-Since": PAST}, {"Condition": "If-Unmodified-Since"}),
        ("PUT", "/k", {"If-None-Match": "*"}, {"Condition": "If-None-Match"}),
        ("PUT", "/k", {"If-Match": "other"}, {"Condition": "If-Match"}),
        ("DELETE", "/k", {"If-Match": "other"}, {"Condition": "If-Match"}),
        ("GET", "/a%3Cb", {}, {"Code": "NoSuchKey", "Key": "a<b"}),
        ("GET", "/%01%EF%BF%BF", {}, {"Key": "%01%EF%BF%BF"}),
        ("GET", "-not", {}, {"Code": "NoSuchBucket"}),
        ("GET", "%01", {}, {"Code": "InvalidBucketName"}),
        ("DELETE", "", {}, {"Code": "BucketNotEmpty"}),
        ("PUT", "/k", {"x-amz-copy-source": "absent/k"}, {"BucketName": "absent"}),
        ("DELETE", f"/k?uploadId={UPLOAD}", {}, {"Code": "NoSuchUpload", "UploadId": UPLOAD}),
        ("GET", "?max-keys=%01", {}, {"ArgumentName": "max-keys", "ArgumentValue": "%01"}),
        ("GET", "?version-id-marker=4&versions=", {}, {"ArgumentName": "version-id-marker", "ArgumentValue": "4"}),
        ("GET", "/k?arg2=a&function=zstd", {}, {"ArgumentName": "function", "ArgumentValue": "zstd"}),
        ("GET", "/k?function=%01", {}, {"Code": "InvalidRequest"}),
        ("GET", "?%01=1&%01=2", {}, {"ArgumentName": "%01"}),
        ("PUT", "/" + "k" * 1025, {}, {"Size": "1025", "MaxSizeAllowed": "1024"}),
        ("PUT", "/k", {"x-amz-meta-a": "x" * 2048}, {"Size": "2049", "MaxSizeAllowed": "2048"}),
        ("PUT", "/k", {"x-amz-tagging": "%01=1&%01=2"}, {"TagKey": "%01"}),
        ("PUT", "/k", {"x-amz-acl": "public-read-write"}, {"Header": "x-amz-acl"}),
        ("PUT", "/k", {"Content-MD5": "A" * 22 + "=="}, {"CalculatedDigest": "1B2M2Y8AsgTpgAmY7PhCfg=="}),
        ("PUT", "/k", {"x-amz-checksum-crc16": crc32(b"")}, {"Code": "InvalidRequest"}),
        ("PUT", "?tagging", {}, {"Code": "MalformedXML"}),
        ("PATCH", "/k", {}, {"Method": "PATCH", "ResourceType": "OBJECT"}),
    ],
)
def test_an_error_has_its_elements(s3, bucket, method, target, headers, wanted):
    s3.put_object(Bucket=bucket, Key="k")
    found = elements(Signed(method, f"/{bucket}{target}", headers).send())
    assert found.items() >= wanted.items()


def test_a_method_that_is_not_allowed_lists_those_that_are(bucket):
    assert Signed("PATCH", f"/{bucket}/k").send().headers["Allow"] == "GET, HEAD, PUT, POST, DELETE"


def test_a_refused_upload_names_the_part(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    upload = s3.create_multipart_upload(**at)["UploadId"]
    for number in 1, 2:
        s3.upload_part(**at, UploadId=upload, PartNumber=number, Body=b"x")
    etag = hashlib.md5(b"x").hexdigest()

    def complete(*numbers):
        parts = "".join(f"<Part><PartNumber>{n}</PartNumber><ETag>{etag}</ETag></Part>" for n in numbers)
        body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
        return elements(Signed("POST", f"/{bucket}/k?uploadId={upload}").send(body)).items()

    assert complete(1, 2) >= {"ProposedSize": "1", "MinSizeAllowed": "5242880", "PartNumber": "1", "ETag": etag}.items()
    assert complete(3) >= {"Code": "InvalidPart", "UploadId": upload, "PartNumber": "3", "ETag": etag}.items()


def test_a_refused_signature_names_what_was_sent(cluster, s3, bucket):
    found = elements(Signed("PUT", f"/{bucket}/k", payload=sha256(b"a")).send(b"b"))
    assert (found["ClientComputedContentSHA256"], found["S3ComputedContentSHA256"]) == (sha256(b"a"), sha256(b"b"))
    assert elements(Signed("GET", f"/{bucket}").send(**{"x-amz-late": "1"}))["HeadersNotSigned"] == "x-amz-late"
    at = {"Bucket": bucket, "Key": "k"}
    found = elements(fetch(s3.generate_presigned_url("get_object", at).replace("/k?", "/other?")))
    assert found["AWSAccessKeyId"] == cluster.variables["AWS_ACCESS_KEY_ID"] and found["SignatureProvided"]
    found = elements(fetch(s3.generate_presigned_url("get_object", at, ExpiresIn=-60)))
    assert "2020" < found["Expires"] < found["ServerTime"]


def test_a_mismatch_shows_the_text_that_the_right_secret_signs(cluster, s3, bucket):
    headers = {"x-amz-meta-a": "two   words", "Content-Type": "a/b"}
    signed = Signed("PUT", f"/{bucket}/{quote('a b+é~')}?x-purpose={quote('a b/c', safe='')}&a=", headers)
    right = signed.headers["Authorization"][-64:]
    found = elements(signed.send(Authorization=signed.headers["Authorization"].replace(right, "0" * 64)))
    assert signed.signer.signature(found["StringToSign"], signed.request) == right
    assert found["StringToSign"].endswith(sha256(found["CanonicalRequest"].encode()))
    assert "x-amz-meta-a:two words\n" in found["CanonicalRequest"] and right not in str(found)
    for name in "StringToSign", "CanonicalRequest":
        assert bytes.fromhex(found[f"{name}Bytes"]).decode() == found[name]

    at = {"Bucket": bucket, "Key": "a b+é", "ResponseContentType": "a/b"}
    url = cluster.client(signature_version="s3v4").generate_presigned_url("get_object", at)
    found = elements(fetch(url[:-64] + "0" * 64))
    signed.request.context["timestamp"] = found["StringToSign"].split("\n")[1]
    assert signed.signer.signature(found["StringToSign"], signed.request) == url[-64:]

    url = s3.generate_presigned_url("get_object", at)
    found = elements(fetch(url.replace("&Signature=", "&Signature=A")))
    secret = cluster.variables["AWS_SECRET_ACCESS_KEY"].encode()
    by_v2 = base64.b64encode(hmac.digest(secret, found["StringToSign"].encode(), "sha1")).decode()
    assert found["SignatureProvided"] == "A" + by_v2

    signed = Signed("PUT", f"/{bucket}/k", {"x-amz-decoded-content-length": "3"}, SIGNED_CHUNKS)
    found = elements(signed.send(signed.chunks([b"one"]).replace(b"one", b"two")))
    assert found["StringToSign"].endswith(sha256(b"two")) and found["SignatureProvided"]


def test_a_mismatch_does_not_show_what_a_proxy_has_added(bucket):
    signed = Signed("GET", f"/{bucket}/k", {"X-Forwarded-Server": "a guess"})
    reply = signed.send(**{"X-Forwarded-Server": "proxy.internal"})
    assert reply.code == "SignatureDoesNotMatch"
    assert not elements(reply).keys() & {"CanonicalRequest", "StringToSign"} and b"internal" not in reply.body


def test_a_malformed_signature_has_s3s_code(cluster, bucket):
    signed = Signed("GET", f"/{bucket}")
    header = signed.headers["Authorization"]
    for broken in header.replace("/s3/", "/ec2/"), header.replace("Credential=admin/2", "Credential=admin/1"):
        assert signed.send(Authorization=broken).code == "AuthorizationHeaderMalformed"
    unfinished = f"{cluster.url}/{bucket}?X-Amz-Signature=1&X-Amz-SignedHeaders=host"
    assert fetch(unfinished).code == "AuthorizationQueryParametersError"
    assert elements(Signed("GET", f"/{bucket}", payload="junk").send())["ArgumentName"] == "x-amz-content-sha256"


def test_a_refusal_of_the_cluster_is_in_s3s_words(cluster, bucket):
    cluster.berth("locker", "update", bucket, "--quota", "1")
    assert f"bucket {bucket}" in elements(Signed("PUT", f"/{bucket}/k").send(b"more"))["Message"]
    Signed("PUT", f"/{bucket}/k").send()
    assert "no function" in elements(Signed("GET", f"/{bucket}/k?function=none").send())["Message"]
