import json

import pytest

from cluster import MIB, code_of, noise, read
from wire import Signed, fetch


def test_buckets_are_created_listed_in_pages_and_deleted_when_empty(s3):
    names = [f"paged-{n}" for n in range(3)]
    for name in names * 2:
        s3.create_bucket(Bucket=name, CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})
    pages = s3.get_paginator("list_buckets").paginate(Prefix="paged-", PaginationConfig={"PageSize": 2})
    assert [[item["Name"] for item in page["Buckets"]] for page in pages] == [names[:2], names[2:]]
    assert s3.get_bucket_location(Bucket=names[0])["LocationConstraint"] is None
    s3.put_object(Bucket=names[0], Key="k")
    assert [code_of(s3.delete_bucket, Bucket=name) for name in names] == ["BucketNotEmpty", "ok", "ok"]
    assert [code_of(s3.head_bucket, Bucket=name) for name in names] == ["ok", "404", "404"]
    assert {code_of(s3.create_bucket, Bucket=name) for name in ("ab", "Upper", "1.2.3.4")} == {"InvalidBucketName"}


def test_a_key_reaches_what_it_was_granted_until_it_is_revoked(cluster, s3, bucket):
    s3.create_bucket(Bucket="foreign")
    s3.put_object(Bucket="foreign", Key="secret")
    key = cluster.key("tenant", bucket, "--allow", "read,write")
    own = cluster.client(key)
    own.create_bucket(Bucket=bucket)
    own.put_object(Bucket=bucket, Key="k", Body=b"x", Metadata={"a": "b"})
    assert own.head_object(Bucket=bucket, Key="k")["Metadata"] == {"a": "b"}
    assert [item["Name"] for item in own.list_buckets()["Buckets"]] == [bucket]
    assert code_of(own.get_object, Bucket="foreign", Key="secret") == "NoSuchBucket"
    assert code_of(own.copy_object, Bucket=bucket, Key="k", CopySource="foreign/secret") == "NoSuchBucket"
    assert code_of(own.delete_object, Bucket=bucket, Key="k") == "AccessDenied"
    assert code_of(own.put_object, Bucket=bucket, Key="k", Tagging="a=b") == "AccessDenied"
    assert code_of(own.create_bucket, Bucket="another") == code_of(own.delete_bucket, Bucket=bucket) == "AccessDenied"
    assert code_of(cluster.client(key | {"BERTH_ACCESS_KEY_ID": "tenant"}).list_buckets) == "InvalidAccessKeyId"
    cluster.berth("key", "revoke", "tenant")
    assert code_of(own.get_object, Bucket=bucket, Key="k") == "InvalidAccessKeyId"
    assert code_of(own.put_object, Bucket=bucket, Key="k") == "InvalidAccessKeyId"


@pytest.mark.parametrize(
    "method, target, headers",
    [
        *[("PUT", f"/k?{name}", {}) for name in ["retention", "legal-hold", "renameObject", "partNumber=1", "new"]],
        *[("PUT", f"?{name}", {}) for name in ["versioning", "policy", "lifecycle", "encryption", "website"]],
        *[("DELETE", target, {}) for target in ["?policy", "?lifecycle", "?new", "/k?acl", "/k?uploads"]],
        *[("GET", target, {}) for target in ["?policy", "?lifecycle", "/k?retention"]],
        ("POST", "/k?restore", {}),
        ("POST", "", {"Content-Type": "multipart/form-data; boundary=b"}),
        ("PUT", "/k", {"x-amz-acl": "public-read"}),
        ("PUT", "/k?acl", {"x-amz-grant-read": "id=1"}),
        ("PUT", "/k", {"x-amz-server-side-encryption": "AES256"}),
        ("PUT", "/k", {"x-amz-object-lock-mode": "COMPLIANCE"}),
        ("PUT", "/k", {"x-amz-storage-class": "GLACIER"}),
        ("PUT", "/k", {"Content-Range": "bytes 1-2/3"}),
    ],
)
def test_what_is_not_implemented_says_so_and_changes_nothing(s3, bucket, method, target, headers):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    assert Signed(method, f"/{bucket}{target}", headers).send(b"<x/>").code == "NotImplemented"
    assert read(s3, bucket, "k") == b"old"


def test_the_private_acl_and_bucket_tags_read_back(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", ACL="private")
    policy = {name: s3.get_object_acl(Bucket=bucket, Key="k")[name] for name in ("Owner", "Grants")}
    s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy=policy)
    policy["Grants"][0]["Grantee"]["ID"] = "other"
    assert code_of(s3.put_bucket_acl, Bucket=bucket, AccessControlPolicy=policy) == "NotImplemented"
    tags = [{"Key": "team", "Value": "a&b"}]
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == tags
    s3.delete_bucket_tagging(Bucket=bucket)
    assert code_of(s3.get_bucket_tagging, Bucket=bucket) == "NoSuchTagSet"


def test_cors_rules_decide_preflights_and_mark_answers(cluster, s3, bucket):
    origin = "https://app.example.com"
    rule = {"AllowedOrigins": ["https://*.example.com"], "AllowedMethods": ["GET"], "AllowedHeaders": ["X-A*"]}
    rule |= {"ExposeHeaders": ["ETag"], "MaxAgeSeconds": 60}

    def preflight(origin=origin, method="GET", names="x-app"):
        asked = {"Origin": origin, "Access-Control-Request-Method": method, "Access-Control-Request-Headers": names}
        return fetch(f"{cluster.url}/{bucket}/k", "OPTIONS", headers=asked)

    assert preflight().status == 403
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [rule]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [rule]
    allowed = [preflight().headers[f"Access-Control-{name}"] for name in ("Allow-Origin", "Allow-Headers", "Max-Age")]
    assert allowed == [origin, "x-app", "60"]
    assert {preflight(origin + ".org").status, preflight(method="PUT").status, preflight(names="b").status} == {403}
    missing = Signed("GET", f"/{bucket}/k").send(Origin=origin)
    assert (missing.status, missing.headers["Access-Control-Expose-Headers"]) == (404, "ETag")
    s3.delete_bucket_cors(Bucket=bucket)
    assert (preflight().status, code_of(s3.get_bucket_cors, Bucket=bucket)) == (403, "NoSuchCORSConfiguration")


def test_a_quota_counts_objects_and_parts(cluster, s3, bucket):
    cluster.berth("locker", "update", bucket, "--quota", "1Mi")
    upload = {"Bucket": bucket, "Key": "m"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    s3.upload_part(**upload, PartNumber=1, Body=noise(MIB))
    assert code_of(s3.upload_part, **upload, PartNumber=2, Body=b"x") == "QuotaExceeded"
    assert code_of(s3.put_object, Bucket=bucket, Key="k", Body=b"x") == "QuotaExceeded"
    assert json.loads(cluster.berth("locker", "show", bucket, "--json"))["used_bytes"] == MIB
