"""Uploads from a browser's form."""

import base64
import datetime
import hashlib
import hmac
import http.client
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from unittest import mock
from urllib.parse import urlsplit
from xml.etree import ElementTree

import pytest
from botocore import auth

from cluster import MIB, noise, peak_mib, read
from forms import CLOSE, FORM_TYPE, opening, parts, post, presign
from tools import mc_alias, run
from wire import Reply, Signed, crc32, fetch


def start(form, length):
    """Sends only the head of a form's request."""
    url = urlsplit(form["url"])
    connection = http.client.HTTPConnection(url.netloc, timeout=60)
    connection.request("POST", url.path, headers=FORM_TYPE | {"Content-Length": length})
    return connection


@pytest.fixture(params=[None, "s3v4"], ids=["default", "v4"])
def signer(request, cluster):
    return cluster.client(signature_version=request.param)


@pytest.fixture
def old(s3, bucket):
    """The test must leave the bucket as it is."""
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    yield
    assert read(s3, bucket, "k") == b"old" and s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 1


def test_a_form_stores_its_file_with_its_fields(s3, signer, versioned):
    tagging = "<Tagging><TagSet><Tag><Key>from</Key><Value>web</Value></Tag></TagSet></Tagging>"
    fields = {"Content-Type": "a/b", "x-amz-meta-name": "plain", "acl": "private", "tagging": tagging}
    fields |= {"x-amz-storage-class": "STANDARD_IA", "x-amz-checksum-crc32": crc32(b"new")}
    form = presign(signer, versioned, "é/${filename}", fields)
    reply = post(form, headers={"Cache-Control": "max-age=0"}, **{"x-ignore-me": "1"})
    assert (reply.status, reply.headers["Location"]) == (204, f"{form['url']}/%C3%A9/a%20b.txt")

    at = {"Bucket": versioned, "Key": "é/a b.txt"}
    found = s3.get_object(**at, ChecksumMode="ENABLED")
    assert (found["Body"].read(), found["ContentType"], found["Metadata"]) == (b"new", "a/b", {"name": "plain"})
    assert (found["StorageClass"], found["ChecksumCRC32"]) == ("STANDARD_IA", crc32(b"new"))
    assert (found["ETag"], found["VersionId"]) == (reply.headers["ETag"], reply.headers["x-amz-version-id"])
    assert "CacheControl" not in found
    assert s3.get_object_tagging(**at)["TagSet"] == [{"Key": "from", "Value": "web"}]


@pytest.mark.parametrize("is_chunked", [False, True], ids=["sized", "chunked"])
@pytest.mark.parametrize("size", [0, 1, 65_530, 4 * MIB - 1, 4 * MIB, 4 * MIB + 1, 21 * MIB])
def test_a_file_of_any_size_arrives_whole(s3, bucket, size, is_chunked):
    data = (b"\r\n--edg" + noise(size))[:size]
    form = presign(s3, bucket)
    body = [opening(form) + data[:5], data[5:] + CLOSE]
    reply = fetch(form["url"], "POST", iter(body) if is_chunked else b"".join(body), FORM_TYPE)
    assert (reply.status, reply.headers["ETag"]) == (204, f'"{hashlib.md5(data).hexdigest()}"')
    found = s3.get_object(Bucket=bucket, Key="k")
    assert found["Body"].read() == data and "form-data" not in found["ContentType"]


@pytest.mark.parametrize("most", [10, 5 * MIB])
def test_the_size_is_held_to_the_policy_at_both_edges(s3, bucket, most):
    form = presign(s3, bucket, conditions=[["content-length-range", 2, most]])
    for size, code in (2, 204), (most, 204), (1, "EntityTooSmall"), (most + 1, "EntityTooLarge"):
        assert post(form, bytes(size)).code == code, size
    assert s3.head_object(Bucket=bucket, Key="k")["ContentLength"] == most


def test_a_body_that_is_far_too_long_is_refused_before_it_is_sent(s3, bucket, old):
    for most, length in (MIB, 2 * MIB), (1 << 40, 6 << 30):
        form = presign(s3, bucket, conditions=[["content-length-range", 0, most]])
        connection = start(form, length)
        connection.send(opening(form) + b"first bytes")
        assert Reply(connection).code == "EntityTooLarge"
    connection = start(form, 1 << 30)
    connection.send(parts({"x-ignore-long": "x" * 30_000}))
    assert Reply(connection).code == "MaxPostPreDataLengthExceededError"


def test_unsigned_forms_that_stall_keep_no_tenants_long_request_out(cluster, bucket):
    with cluster.gateway("--memory=256Mi") as (port, _):
        client = cluster.client(url=f"http://127.0.0.1:{port}")
        form = presign(client, bucket)
        stalled = [start(form, MIB) for _ in range(200)]
        for connection in stalled:
            connection.send(b"x" * 19_000)
        cookie = {"Cookie": "x" * 9000}
        assert post(form, headers=cookie).code == "RequestHeaderSectionTooLarge"
        assert post(form, **{"x-ignore-long": "x" * 19_000}).status == 204
        assert Signed("GET", f"/{bucket}/k", url=f"http://127.0.0.1:{port}").send(**cookie).body == b"new"
        for connection in stalled:
            connection.close()


def test_a_form_cannot_go_beyond_its_policy(cluster, signer, bucket, old):
    form = presign(signer, bucket, conditions=[["starts-with", "$Content-Type", "image/"]])
    form["fields"]["Content-Type"] = "image/png"
    for changes in [
        {"key": "other"},
        {"Content-Type": "text/html"},
        {"Content-Type": "image/png,text/html"},
        {"x-amz-meta-added": "1"},
        {"success_action_redirect": "https://example.com/"},
    ]:
        reply = post(form, **changes)
        assert reply.code == "AccessDenied" and b"Invalid according to Policy" in reply.body, changes
    for header in "x-amz-meta-added", "x-amz-copy-source", "x-amz-write-offset-bytes", "Content-MD5":
        assert post(form, headers={header: "3"}).code == "AccessDenied", header
    for query in "?delete", "?versionId=1", "?x-amz-acl=private":
        assert post(form, query=query).code == "NotImplemented", query
    assert post(form, KEY="other").code == post(form, bucket="other").code == "InvalidArgument"
    assert post(form | {"url": f"{cluster.url}/other"}).code == "AccessDenied"
    assert post(presign(signer, bucket, ExpiresIn=-1)).code == "AccessDenied"


def test_only_the_signed_policy_counts(cluster, signer, bucket, old):
    form = presign(signer, bucket)
    assert post(form, policy=presign(signer, bucket, "other")["fields"]["policy"]).code == "SignatureDoesNotMatch"
    assert post(form | {"fields": {"key": "k"}}).code == "AccessDenied"
    assert post(form, policy="").code == "InvalidArgument"
    signed = Signed("POST", f"/{bucket}", FORM_TYPE)
    assert signed.send(opening(form) + CLOSE).code == "InvalidArgument"
    stranger = cluster.client(cluster.variables | {"BERTH_ACCESS_KEY_ID": "nobody"})
    assert b"<AWSAccessKeyId>nobody<" in post(presign(stranger, bucket)).body


def test_a_policy_must_name_its_bucket_and_be_understood(cluster, bucket, old):
    def post_under(*conditions):
        policy = base64.b64encode(json.dumps({"expiration": "2999-01-01T00:00:00Z", "conditions": conditions}).encode())
        signature = hmac.digest(cluster.variables["AWS_SECRET_ACCESS_KEY"].encode(), policy, "sha1")
        fields = {"key": "k", "policy": policy.decode(), "signature": base64.b64encode(signature).decode()}
        return post({"url": f"{cluster.url}/{bucket}", "fields": fields | {"AWSAccessKeyId": "admin"}})

    assert b"Extra input fields: bucket" in post_under({"key": "k"}).body
    assert post_under({"key": "k"}, {"bucket": bucket}, ["ends-with", "$key", "k"]).code == "InvalidPolicyDocument"


def test_a_form_lasts_as_long_as_its_policy_however_long_ago_it_was_signed(cluster, bucket):
    yesterday = datetime.datetime.now(datetime.UTC).replace(tzinfo=None) - datetime.timedelta(days=1)
    with mock.patch.object(auth, "get_current_datetime", lambda: yesterday):
        form = presign(cluster.client(signature_version="s3v4"), bucket)
    assert form["fields"]["x-amz-date"].startswith(f"{yesterday:%Y%m%d}") and post(form).status == 204


def test_a_form_has_only_its_keys_rights_and_ends_with_it(cluster, bucket, old):
    reader = cluster.client(cluster.key(f"{bucket}-reader", bucket, "--allow", "read"))
    assert post(presign(reader, bucket)).code == "AccessDenied"
    form = presign(cluster.client(cluster.key(bucket, bucket)), bucket)
    assert post(form, b"old").status == 204
    cluster.berth("key", "revoke", bucket)
    assert post(form).code == "InvalidAccessKeyId"


@pytest.mark.parametrize(
    "fields, code",
    [
        ({"acl": "public-read-write"}, "NotImplemented"),
        ({"x-amz-copy-source": "a/b"}, "NotImplemented"),
        ({"x-amz-write-offset-bytes": "3"}, "NotImplemented"),
        ({"If-None-Match": "*"}, "NotImplemented"),
        ({"x-amz-meta-a": "two\r\nlines"}, "InvalidArgument"),
        ({"success_action_status": "404"}, "InvalidArgument"),
        ({"success_action_redirect": "javascript:alert(1)"}, "InvalidArgument"),
        ({"tagging": "a=b"}, "MalformedXML"),
        ({"Content-MD5": "A" * 22 + "=="}, "BadDigest"),
        ({"x-amz-checksum-crc32": "AAAAAA=="}, "BadDigest"),
        ({"x-amz-content-sha256": "0" * 64}, "XAmzContentSHA256Mismatch"),
        ({"x-amz-object-lock-legal-hold": "ON"}, "InvalidRequest"),
    ],
)
def test_a_field_that_cannot_be_obeyed_is_refused(s3, bucket, old, fields, code):
    assert post(presign(s3, bucket, fields=fields)).code == code


@pytest.mark.parametrize("size", [3, 9 * MIB])
def test_a_form_that_ends_badly_leaves_the_old_object(s3, bucket, old, size):
    form = presign(s3, bucket)
    begun = opening(form) + noise(size)
    late = begun + b"\r\n" + parts({"Content-Type": "a/b"})[:-2] + CLOSE
    assert b"must come before the file" in fetch(form["url"], "POST", late, FORM_TYPE).body
    assert fetch(form["url"], "POST", begun, FORM_TYPE).code == "MalformedPOSTRequest"
    connection = start(form, len(begun + CLOSE))
    connection.send(begun)
    connection.sock.shutdown(socket.SHUT_WR)
    assert Reply(connection).code == "IncompleteBody"


def test_a_form_is_answered_as_it_asks(s3, bucket):
    etag = hashlib.md5(b"new").hexdigest()
    assert post(presign(s3, bucket, fields={"success_action_status": "200"})).status == 200
    reply = post(presign(s3, bucket, "a<&b", {"success_action_status": "201"}))
    found = {child.tag: child.text for child in ElementTree.fromstring(reply.body)}
    assert reply.status == 201
    assert found == {"Location": reply.headers["Location"], "Bucket": bucket, "Key": "a<&b", "ETag": f'"{etag}"'}
    reply = post(presign(s3, bucket, "a&b/c", {"success_action_redirect": "https://example.com/done?n=1#top"}))
    target = f"https://example.com/done?n=1&bucket={bucket}&key=a%26b%2Fc&etag=%22{etag}%22#top"
    assert (reply.status, reply.headers["Location"]) == (303, target)


def test_a_page_on_another_site_sees_the_answer_by_any_host(cluster, s3, bucket):
    rule = {"AllowedOrigins": ["https://example.com"], "AllowedMethods": ["POST"]}
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    form = presign(s3, bucket) | {"url": f"{cluster.url}/"}
    for host in {"Host": f"{bucket}.localhost"}, {"Host": "backend", "X-Forwarded-Host": f"{bucket}.localhost"}:
        for key, status in ("k", 204), ("other", 403):
            reply = post(form, headers=host | {"Origin": "https://example.com"}, key=key)
            assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (status, "https://example.com")


def test_large_files_are_not_held_in_memory(cluster, bucket):
    cluster.berth("locker", "update", bucket, "--replicas", 1)
    with cluster.gateway() as (port, process), ThreadPoolExecutor(4) as pool:
        client = cluster.client(url=f"http://127.0.0.1:{port}")

        def upload(key):
            form = presign(client, bucket, key)
            return fetch(form["url"], "POST", iter([opening(form), *[bytes(MIB)] * 96, CLOSE]), FORM_TYPE).status

        assert list(pool.map(upload, "abcd")) == [204] * 4
        assert peak_mib(process.pid) < 256


def test_the_curl_command_of_mc_share_upload_works(cluster, s3, bucket, tenant, tmp_path):
    (tmp_path / "a.txt").write_text("shared")
    shared = run("mc", "--json", "share", "upload", "--recursive", f"berth/{bucket}/in/", **mc_alias(cluster, tenant))
    command = json.loads(shared)["share"].replace("<NAME>", "a.txt").replace("<FILE>", str(tmp_path / "a.txt"))
    run(*command.split(), "--fail-with-body")
    assert read(s3, bucket, "in/a.txt") == b"shared"
