"""Retentions, legal holds, and who may set them."""

from datetime import UTC, datetime, timedelta

import pytest

from cluster import MIB, code_of, noise, read, until, versions_of
from wire import Signed, fetch

DAY = timedelta(days=1)


def after(span):
    return (datetime.now(UTC) + span).replace(microsecond=0)


def configure(s3, bucket, **default):
    rule = {"Rule": {"DefaultRetention": default}} if default else {}
    configuration = {"ObjectLockEnabled": "Enabled", **rule}
    return code_of(s3.put_object_lock_configuration, Bucket=bucket, ObjectLockConfiguration=configuration)


def retain(s3, version, mode, date, **arguments):
    return code_of(s3.put_object_retention, **version, Retention={"Mode": mode, "RetainUntilDate": date}, **arguments)


def hold(s3, version, status):
    return code_of(s3.put_object_legal_hold, **version, LegalHold={"Status": status})


def put(s3, bucket, **arguments):
    at = {"Bucket": bucket, "Key": "k"}
    return at | {"VersionId": s3.put_object(**at, Body=b"kept", **arguments)["VersionId"]}


def lock_of(answer):
    return [answer.get(f"ObjectLock{name}") for name in ("Mode", "RetainUntilDate", "LegalHoldStatus")]


def test_a_bucket_without_object_lock_takes_no_lock(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    assert configure(s3, bucket) == "InvalidBucketState"
    assert code_of(s3.create_bucket, Bucket=bucket, ObjectLockEnabledForBucket=True) == "BucketAlreadyOwnedByYou"
    s3.put_object(**at, Body=b"old")
    assert retain(s3, at, "GOVERNANCE", after(DAY)) == hold(s3, at, "ON") == "InvalidRequest"
    for write in s3.put_object, s3.create_multipart_upload:
        assert code_of(write, **at, ObjectLockLegalHoldStatus="ON") == "InvalidRequest"
    assert read(s3, bucket, "k") == b"old"


def test_a_default_retention_is_read_back_and_given_to_new_versions(s3, locked):
    suspended = {"Status": "Suspended"}
    assert s3.get_bucket_versioning(Bucket=locked)["Status"] == "Enabled"
    assert code_of(s3.put_bucket_versioning, Bucket=locked, VersioningConfiguration=suspended) == "InvalidBucketState"
    for period in {"Years": 100}, {"Years": 1}, {"Days": 365}, {"Days": 2}:
        assert configure(s3, locked, Mode="GOVERNANCE", **period) == "ok"
        found = s3.get_object_lock_configuration(Bucket=locked)["ObjectLockConfiguration"]
        assert found["Rule"]["DefaultRetention"] == {"Mode": "GOVERNANCE", **period}
    for period in {"Days": 0}, {"Days": -1}, {"Days": 36_526}, {"Years": 101}:
        assert configure(s3, locked, Mode="GOVERNANCE", **period) == "InvalidArgument"
    for default in {"Mode": "GOVERNANCE"}, {"Mode": "x", "Days": 1}, {"Mode": "GOVERNANCE", "Days": 1, "Years": 1}:
        assert configure(s3, locked, **default) == "MalformedXML"

    mode, date, held = lock_of(s3.head_object(**put(s3, locked, ObjectLockLegalHoldStatus="ON")))
    assert (mode, held) == ("GOVERNANCE", "ON") and after(DAY) < date < after(3 * DAY)
    date = after(DAY)
    own = put(s3, locked, ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=date)
    assert lock_of(s3.head_object(**own)) == ["GOVERNANCE", date, None]

    assert configure(s3, locked) == "ok"
    assert s3.get_object_lock_configuration(Bucket=locked)["ObjectLockConfiguration"] == {
        "ObjectLockEnabled": "Enabled"
    }
    free = put(s3, locked)
    assert code_of(s3.get_object_retention, **free) == "NoSuchObjectLockConfiguration"
    assert code_of(s3.delete_object, **free) == "ok"


def test_each_kind_of_write_takes_its_lock_from_its_headers_and_not_from_its_source(s3, locked):
    at, date = {"Bucket": locked, "Key": "k"}, after(DAY)
    lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": date, "ObjectLockLegalHoldStatus": "ON"}
    upload = at | {"UploadId": s3.create_multipart_upload(**at, **lock)["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"part")["ETag"]}]
    for made in [
        s3.put_object(**at, Body=noise(5 * MIB), **lock),
        s3.put_object(**at, **lock),
        s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}),
        s3.copy_object(**at, CopySource=at, **lock),
        s3.copy_object(**at, CopySource=at, ChecksumAlgorithm="SHA256", **lock),
    ]:
        version = at | {"VersionId": made["VersionId"]}
        assert lock_of(s3.get_object(**version)) == lock_of(s3.head_object(**version)) == ["GOVERNANCE", date, "ON"]
        assert code_of(s3.delete_object, **version, BypassGovernanceRetention=True) == "AccessDenied"
    assert code_of(s3.put_object, **at, Body=b"more", WriteOffsetBytes=4, **lock) == "InvalidRequest"
    s3.copy_object(Bucket=locked, Key="copy", CopySource=at)
    assert lock_of(s3.get_object(Bucket=locked, Key="copy")) == [None] * 3


@pytest.mark.parametrize(
    "headers, code",
    [
        ({"mode": "GOVERNANCE"}, "InvalidArgument"),
        ({"retain-until-date": "2099-01-01T00:00:00Z"}, "InvalidArgument"),
        ({"mode": "other", "retain-until-date": "2099-01-01T00:00:00Z"}, "InvalidArgument"),
        ({"mode": "GOVERNANCE", "retain-until-date": "2020-01-01T00:00:00Z"}, "InvalidArgument"),
        ({"mode": "GOVERNANCE", "retain-until-date": "soon"}, "InvalidArgument"),
        ({"mode": "GOVERNANCE", "retain-until-date": "9999-01-01T00:00:00Z"}, "InvalidRequest"),
        ({"legal-hold": "yes"}, "InvalidArgument"),
        ({"event-hold": "ON"}, "NotImplemented"),
    ],
)
def test_a_write_whose_lock_cannot_be_set_makes_no_version(s3, locked, headers, code):
    headers = {f"x-amz-object-lock-{name}": value for name, value in headers.items()}
    assert (Signed("PUT", f"/{locked}/k", headers).send(b"x").code, versions_of(s3, locked)) == (code, [])


def test_governance_gives_way_only_to_the_admins_bypass(cluster, s3, locked):
    tenant, version, date = cluster.client(cluster.key(locked, locked)), put(s3, locked), after(2 * DAY)
    bypass = {"BypassGovernanceRetention": True}
    assert retain(tenant, version, "GOVERNANCE", after(-DAY)) == "InvalidArgument"
    assert retain(tenant, version, "GOVERNANCE", date) == "ok"
    marker = version | {"VersionId": tenant.delete_object(Bucket=locked, Key="k")["VersionId"]}
    assert (
        retain(tenant, marker, "GOVERNANCE", date) == code_of(s3.get_object_retention, **marker) == "MethodNotAllowed"
    )
    assert s3.get_object_retention(**version)["Retention"] == {"Mode": "GOVERNANCE", "RetainUntilDate": date}
    listed = {"Objects": [{"Key": "k", "VersionId": version["VersionId"]}]}
    for client, asking in (s3, {}), (tenant, {}), (tenant, bypass):
        assert retain(client, version, "GOVERNANCE", date - DAY, **asking) == "AccessDenied"
        assert code_of(client.delete_object, **version, **asking) == "AccessDenied"
        assert client.delete_objects(Bucket=locked, Delete=listed, **asking)["Errors"][0]["Code"] == "AccessDenied"
    assert code_of(s3.delete_bucket, Bucket=locked) == "BucketNotEmpty"

    s3.put_object_retention(**version, Retention={}, **bypass)
    assert lock_of(s3.head_object(**version)) == [None] * 3
    assert retain(tenant, version, "GOVERNANCE", date) == "ok"
    assert s3.delete_objects(Bucket=locked, Delete=listed, **bypass)["Deleted"] == listed["Objects"]


def test_compliance_gives_way_only_to_time(s3, locked):
    date = after(timedelta(seconds=5))
    version = put(s3, locked, ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=date)
    assert s3.get_object_retention(**version)["Retention"] == {"Mode": "COMPLIANCE", "RetainUntilDate": date}
    until(lambda: code_of(s3.delete_object, **version, BypassGovernanceRetention=True) == "ok")
    assert datetime.now(UTC) >= date


def test_a_legal_hold_lasts_until_it_is_lifted(s3, locked):
    version = put(s3, locked)
    put(s3, locked)
    assert hold(s3, version, "on") == "MalformedXML"
    for status, deleting in ("ON", "AccessDenied"), ("OFF", "ok"):
        assert hold(s3, version, status) == "ok"
        assert s3.get_object_legal_hold(**version)["LegalHold"] == {"Status": status}
        assert code_of(s3.delete_object, **version) == deleting


def test_only_a_key_that_manages_the_bucket_locks_and_unlocks(cluster, s3, locked):
    date = after(DAY)

    def outcomes(name, allowed):
        client, version = cluster.client(cluster.key(f"{locked}-{name}", locked, "--allow", allowed)), put(s3, locked)
        at = {"Bucket": locked, "Key": "k", "ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": date}
        locking = {retain(client, version, "GOVERNANCE", date), hold(client, version, "ON")}
        locking |= {code_of(client.put_object, **at), code_of(client.create_multipart_upload, **at)}
        locking |= {code_of(client.copy_object, **at, CopySource=version)}
        return locking, {hold(client, version, "OFF"), configure(client, locked)}

    assert outcomes("writer", "read,write,remove,set-attr") == ({"AccessDenied"}, {"AccessDenied"})
    assert outcomes("keeper", "read,write,obj-mgmt") == ({"ok"}, {"AccessDenied"})
    assert outcomes("owner", "read,write,obj-mgmt,remove") == ({"ok"}, {"ok"})


def test_only_the_admin_turns_object_lock_on(cluster, s3, versioned):
    tenant = cluster.client(cluster.key(versioned, versioned))
    assert [configure(client, versioned) for client in (tenant, s3, tenant)] == ["AccessDenied", "ok", "ok"]


def test_a_url_for_a_put_cannot_be_turned_into_another_call(cluster, s3, locked):
    version = put(s3, locked, ObjectLockLegalHoldStatus="ON")
    url = s3.generate_presigned_url("put_object", {"Bucket": locked, "Key": "k"})
    lifted = b"<LegalHold><Status>OFF</Status></LegalHold>"
    for name in "legal-hold", "retention", "renameObject":
        assert fetch(f"{url}&{name}", "PUT", lifted).code == "AccessDenied"
    url = cluster.client(signature_version="s3v4").generate_presigned_url("get_object_legal_hold", version)
    assert b"<Status>ON</Status>" in fetch(url).body


def test_an_upload_that_outlasts_its_retention_gets_the_default(s3, locked):
    configure(s3, locked, Mode="GOVERNANCE", Days=1)
    at = {"Bucket": locked, "Key": "k"}
    end = after(timedelta(seconds=4))
    upload = s3.create_multipart_upload(**at, ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=end)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**at, UploadId=upload, PartNumber=1, Body=b"x")["ETag"]}
    until(lambda: datetime.now(UTC) > end)
    s3.complete_multipart_upload(**at, UploadId=upload, MultipartUpload={"Parts": [part]})
    assert s3.head_object(**at)["ObjectLockRetainUntilDate"] > end + DAY / 2
