"""Temporary keys from AssumeRole, and the requests that they sign."""

import datetime

import pytest

from cluster import BERTH, MIB, code_of, noise, read, role, until
from forms import post, presign
from policies import allow, deny, document, set_policy
from tools import run
from wire import fetch


def of_a_catalog(bucket):
    """The kind of policy with which an Iceberg catalog hands out one table."""
    kms = {"Effect": "Allow", "Action": ["kms:Decrypt", "kms:GenerateDataKey"], "Resource": "arn:aws:kms:::key/*"}
    return document(
        allow(None, ["s3:PutObject", "s3:DeleteObject", "s3:AbortMultipartUpload"], f"{bucket}/db/t/*"),
        allow(None, ["s3:GetObject", "s3:GetObjectVersion"], f"{bucket}/db/t/*"),
        allow(None, "s3:ListBucket", bucket, Condition={"StringLike": {"s3:prefix": ["db/t/*"]}}),
        allow(None, "s3:GetBucketLocation", bucket),
        kms,
    )


def test_a_catalogs_session_works_in_its_table_alone(cluster, s3, bucket, tenant, tmp_path):
    key = cluster.assume(tenant, bucket, Policy=of_a_catalog(bucket), ExternalId="any", DurationSeconds=900)
    session, data = cluster.client(key), noise(9 * MIB)
    (tmp_path / "data").write_bytes(data)
    run("aws", "s3", "cp", tmp_path / "data", f"s3://{bucket}/db/t/a", **key)
    session.copy({"Bucket": bucket, "Key": "db/t/a"}, bucket, "db/t/b")
    assert read(session, bucket, "db/t/b") == data
    assert session.list_objects_v2(Bucket=bucket, Prefix="db/t/")["KeyCount"] == 2
    assert "Errors" not in session.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": "db/t/b"}]})
    assert code_of(session.head_object, Bucket=bucket, Key="db/t/b") == "404"
    assert code_of(session.put_object, Bucket=bucket, Key="db/u/a") == "AccessDenied"
    assert code_of(session.list_objects_v2, Bucket=bucket, Prefix="db/") == "AccessDenied"
    run(BERTH, "get", f"{bucket}/db/t/a", tmp_path / "native", **key)
    assert (tmp_path / "native").read_bytes() == data


def test_a_key_needs_to_name_no_role_to_get_its_own(cluster, bucket, tenant):
    """Java's SDK demands an ARN, and Iceberg sends a list of tags even if that is empty."""
    key = cluster.assume(tenant, bucket, RoleArn="arn:xxx:xxx:xxx:xxxx", Tags=[])
    assert f"/{bucket}/" in cluster.client(key, service="sts").get_caller_identity()["Arn"]


def test_a_session_follows_its_parent_and_the_buckets_policy(cluster, s3, bucket, tenant):
    session, at = cluster.client(cluster.assume(tenant, bucket)), {"Bucket": bucket, "Key": "k"}
    session.put_object(**at)
    cluster.berth("key", "update", bucket, f"--grant={bucket}:read-only")
    assert (code_of(session.get_object, **at), code_of(session.put_object, **at)) == ("ok", "AccessDenied")
    set_policy(s3, bucket, deny(bucket, "s3:GetObject", f"{bucket}/*"))
    assert code_of(session.get_object, **at) == "AccessDenied"


@pytest.mark.parametrize("version", [None, "s3v4"], ids=["default", "v4"])
def test_a_session_presigns_urls_and_forms(cluster, bucket, tenant, version):
    key = cluster.assume(tenant, bucket, Policy=of_a_catalog(bucket))
    session = cluster.client(key, signature_version=version)

    def url(call, name):
        return session.generate_presigned_url(call, {"Bucket": bucket, "Key": name})

    assert fetch(url("put_object", "db/t/a"), "PUT", b"by url").status == 200
    assert post(presign(session, bucket, "db/t/b"), b"by form").status == 204
    assert [fetch(url("get_object", f"db/t/{name}")).body for name in "ab"] == [b"by url", b"by form"]
    assert fetch(url("put_object", "k"), "PUT", b"x").code == post(presign(session, bucket)).code == "AccessDenied"


def test_a_temporary_key_needs_its_own_token_until_it_expires(cluster, bucket, tenant):
    key, other = cluster.assume(tenant, bucket), cluster.assume(tenant, bucket)
    token = key["BERTH_SESSION_TOKEN"]
    changed = token[:20] + ("B" if token[20] == "A" else "A") + token[21:]

    def outcome(**changes):
        return code_of(cluster.client(key | changes).list_objects_v2, Bucket=bucket)

    # The gateway knows the key in the second round.
    for _ in range(2):
        assert outcome(BERTH_SESSION_TOKEN=changed) == "InvalidToken"
        assert outcome(BERTH_SESSION_TOKEN=other["BERTH_SESSION_TOKEN"]) == "InvalidToken"
        assert outcome(BERTH_SESSION_TOKEN=None) == "InvalidAccessKeyId"
        assert outcome(BERTH_SECRET_ACCESS_KEY=other["BERTH_SECRET_ACCESS_KEY"]) == "SignatureDoesNotMatch"
        assert outcome() == "ok"
    brief = cluster.client(cluster.assume(tenant, bucket, DurationSeconds=1))
    url = brief.generate_presigned_url("list_objects", {"Bucket": bucket}, ExpiresIn=3600)
    until(lambda: fetch(url).code == "ExpiredToken")


def test_the_caller_learns_who_it_is(cluster, bucket, tenant):
    def arn(key):
        return cluster.client(key, service="sts").get_caller_identity()["Arn"]

    assert arn(cluster.variables) == "arn:aws:iam::000000000000:root"
    assert arn(tenant) == f"arn:aws:iam::000000000000:user/{bucket}"
    for parent in tenant, cluster.variables:
        assert arn(cluster.assume(parent, bucket)) == f"arn:aws:sts::000000000000:assumed-role/{bucket}/job"
    cluster.berth("key", "revoke", bucket)
    assert code_of(lambda: arn(tenant)) == "InvalidAccessKeyId"
    assert code_of(cluster.anonymous(service="sts").get_caller_identity) == "MissingAuthenticationToken"


def test_a_session_ends_no_later_than_its_parent(cluster, bucket, tenant):
    cluster.berth("key", "update", bucket, "--expires=30m")
    sts = cluster.client(tenant, service="sts")
    end = sts.assume_role(RoleArn=role(bucket), RoleSessionName="job")["Credentials"]["Expiration"]
    assert 20 < (end - datetime.datetime.now(datetime.UTC)).total_seconds() / 60 <= 30


def test_what_assume_role_cannot_obey_is_refused(cluster, bucket, tenant):
    cluster.key(f"{bucket}-other", bucket)
    for key, arguments, code in [
        (tenant, {"RoleArn": role(f"{bucket}-other")}, "AccessDenied"),
        (cluster.variables, {"RoleArn": role("nobody")}, "AccessDenied"),
        (cluster.assume(tenant, bucket), {}, "AccessDenied"),
        (tenant | {"BERTH_SECRET_ACCESS_KEY": "wrong"}, {}, "SignatureDoesNotMatch"),
        (tenant, {"DurationSeconds": 12 * 3600 + 1}, "ValidationError"),
        (tenant, {"DurationSeconds": 2**64 - 1}, "ValidationError"),
        (tenant, {"RoleSessionName": "a b"}, "ValidationError"),
        (tenant, {"PolicyArns": [{"arn": "arn:aws:iam::aws:policy/ReadOnlyAccess"}]}, "ValidationError"),
        (tenant, {"Policy": "{"}, "MalformedPolicyDocument"),
        (tenant, {"Policy": document(allow("*", "s3:*", "*"))}, "MalformedPolicyDocument"),
    ]:
        assert code_of(cluster.assume, key=key, name=bucket, **arguments) == code, arguments
    assert code_of(cluster.client(tenant, service="sts").get_session_token) == "InvalidAction"
