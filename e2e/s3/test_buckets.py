import json

from cluster import MIB, code_of, noise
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


def test_the_private_acl_and_bucket_tags_read_back(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", ACL="private")
    policy = {name: s3.get_object_acl(Bucket=bucket, Key="k")[name] for name in ("Owner", "Grants")}
    s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy=policy)
    grant = policy["Grants"][0]
    everyone = "http://acs.amazonaws.com/groups/global/AllUsers"
    for other in {"ID": "other"}, {"Type": "Group"}, {"URI": everyone}, {"EmailAddress": "a@example.com"}:
        policy["Grants"] = [grant | {"Grantee": grant["Grantee"] | other}]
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


def test_a_large_part_that_is_sent_again_needs_no_more_of_the_quota(cluster, s3, bucket):
    cluster.berth("locker", "update", bucket, "--quota", "4Mi", "--stripe-size", "64Ki")
    upload = {"Bucket": bucket, "Key": "m"}
    upload["UploadId"] = s3.create_multipart_upload(**upload)["UploadId"]
    for _ in range(2):
        s3.upload_part(**upload, PartNumber=1, Body=noise(4 * MIB))
    assert code_of(s3.upload_part, **upload, PartNumber=2, Body=noise(4 * MIB)) == "QuotaExceeded"


def test_a_bucket_is_created_with_its_tags(s3):
    def create(value, name="tagged"):
        configuration = {"LocationConstraint": "eu-west-1", "Tags": [{"Key": "team", "Value": value}]}
        return code_of(s3.create_bucket, Bucket=name, CreateBucketConfiguration=configuration)

    assert [create("a"), create("a"), create("b")] == ["ok", "ok", "BucketAlreadyOwnedByYou"]
    assert s3.get_bucket_tagging(Bucket="tagged")["TagSet"] == [{"Key": "team", "Value": "a"}]
    assert (create("x" * 257, "never"), code_of(s3.head_bucket, Bucket="never")) == ("InvalidTag", "404")


def test_tags_and_cors_rules_at_s3s_limits_fit_beside_full_attributes(cluster, s3, bucket):
    cluster.berth("attr", "set", bucket, "a=" + "x" * 32_000)
    for character in '"', "𐐷":
        tags = [{"Key": f"{number:02}" + character * 126, "Value": character * 256} for number in range(50)]
        s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})
        assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == tags
    for text in "a" * 540, "\"'" * 260 + "]]>&quot;":
        rules = [{"AllowedOrigins": [f"https://{n}.{text}"], "AllowedMethods": ["GET"]} for n in range(100)]
        s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
        assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == rules
    s3.put_object(Bucket=bucket, Key="k", Metadata={"m": "x" * 2000}, ContentDisposition="x" * 4000)
    s3.put_object_tagging(Bucket=bucket, Key="k", Tagging={"TagSet": tags[:10]})
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == tags[:10]


def test_a_setting_that_is_absent_is_answered_as_none(s3, bucket):
    for name, code in {
        "bucket_policy": "NoSuchBucketPolicy",
        "bucket_policy_status": "NoSuchBucketPolicy",
        "bucket_lifecycle_configuration": "NoSuchLifecycleConfiguration",
        "bucket_encryption": "ServerSideEncryptionConfigurationNotFoundError",
        "bucket_replication": "ReplicationConfigurationNotFoundError",
        "bucket_website": "NoSuchWebsiteConfiguration",
        "bucket_ownership_controls": "OwnershipControlsNotFoundError",
        "object_lock_configuration": "ObjectLockConfigurationNotFoundError",
        "public_access_block": "NoSuchPublicAccessBlockConfiguration",
        "bucket_logging": "ok",
        "bucket_notification_configuration": "ok",
        "bucket_accelerate_configuration": "ok",
    }.items():
        get = getattr(s3, f"get_{name}")
        assert (code_of(get, Bucket=bucket), code_of(get, Bucket="absent")) == (code, "NoSuchBucket"), name
    assert s3.get_bucket_request_payment(Bucket=bucket)["Payer"] == "BucketOwner"
    default = s3.get_bucket_default_storage_class(Bucket=bucket)["DefaultStorageClassConfiguration"]
    assert default == {"DefaultStorageClass": "STANDARD"}
    for kind in "analytics", "inventory", "metrics", "intelligent_tiering":
        assert getattr(s3, f"list_bucket_{kind}_configurations")(Bucket=bucket)["IsTruncated"] is False
        assert code_of(getattr(s3, f"get_bucket_{kind}_configuration"), Bucket=bucket, Id="a") == "NoSuchConfiguration"
    s3.put_object(Bucket=bucket, Key="k")
    for get in s3.get_object_retention, s3.get_object_legal_hold:
        assert [code_of(get, Bucket=bucket, Key=key) for key in "kx"] == ["InvalidRequest", "NoSuchKey"]


def test_a_health_check_needs_no_signature_and_hides_no_bucket(cluster, s3):
    for path in "/healthz", "/readyz", "/minio/health/live", "/minio/health/ready":
        assert [fetch(cluster.url + path, method).status for method in ("GET", "HEAD")] == [200, 200]
    assert (fetch(cluster.url + "/", "OPTIONS").status, fetch(cluster.url + "/").status) == (200, 403)
    assert code_of(s3.head_bucket, Bucket="healthz") == "404"
