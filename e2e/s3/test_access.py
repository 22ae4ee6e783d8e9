"""Keys that are held to a prefix, expire, are imported, or create their own buckets."""

import pytest

from cluster import MIB, code_of, exports, read, until
from tools import mc_alias, rclone_remote, run

TAGS = {"TagSet": [{"Key": "a", "Value": "b"}]}
CORS = {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}
EXPIRE_ALL = {"Rules": [{"Status": "Enabled", "Filter": {"Prefix": "team/"}, "Expiration": {"Days": 1}}]}


def create_key(cluster, name, *flags):
    return exports(cluster.berth("key", "create", name, *flags).decode())


def delete_many(client, bucket, key):
    errors = client.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key}]}).get("Errors", [])
    return errors[0]["Code"] if errors else "ok"


def calls_under(s3, bucket, prefix):
    """Makes fresh objects, and gives the name and the arguments of each call on names that start with `prefix`."""
    at, own = {"Bucket": bucket, "Key": f"{prefix}k"}, {"Bucket": bucket, "Key": "team/own"}
    first = at | {"VersionId": s3.put_object(**at, Body=b"first")["VersionId"]}
    s3.put_object(**at, Body=b"second")
    s3.put_object(**own, Body=b"own")
    upload = at | {"UploadId": s3.create_multipart_upload(**at)["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    own_upload = own | {"UploadId": s3.create_multipart_upload(**own)["UploadId"], "PartNumber": 1}
    listed = {"Bucket": bucket, "Prefix": prefix}
    return [
        ("get_object", at),
        ("get_object", first),
        ("get_object_attributes", at | {"ObjectAttributes": ["ETag"]}),
        ("get_object_tagging", at),
        ("get_object_acl", at),
        ("put_object_tagging", at | {"Tagging": TAGS}),
        ("put_object_tagging", first | {"Tagging": TAGS}),
        ("delete_object_tagging", at),
        ("list_objects", listed),
        ("list_objects_v2", listed | {"Delimiter": "/"}),
        ("list_object_versions", listed),
        ("list_multipart_uploads", listed),
        ("list_parts", upload),
        ("copy_object", own | {"CopySource": at}),
        ("copy_object", own | {"CopySource": first}),
        ("copy_object", own | {"CopySource": at, "ChecksumAlgorithm": "SHA1"}),
        ("copy_object", at | {"CopySource": own}),
        ("upload_part_copy", own_upload | {"CopySource": at}),
        ("upload_part_copy", upload | {"PartNumber": 2, "CopySource": own}),
        ("upload_part", upload | {"PartNumber": 3, "Body": bytes(MIB)}),
        ("complete_multipart_upload", upload | {"MultipartUpload": {"Parts": [part]}}),
        ("create_multipart_upload", at),
        ("abort_multipart_upload", at | {"UploadId": s3.create_multipart_upload(**at)["UploadId"]}),
        ("put_object", at | {"Body": b"new", "Tagging": "a=b"}),
        ("put_object", at | {"Body": b"more", "WriteOffsetBytes": 3}),
        ("rename_object", own | {"RenameSource": f"{bucket}/{at['Key']}"}),
        ("rename_object", at | {"RenameSource": f"{bucket}/{own['Key']}"}),
        ("delete_object", first),
        ("delete_object", at),
    ]


def calls_on(bucket):
    at = {"Bucket": bucket}
    return [
        ("list_objects_v2", at),
        ("list_objects_v2", at | {"Prefix": "team", "StartAfter": "team/"}),
        ("list_object_versions", at),
        ("list_multipart_uploads", at),
        ("put_bucket_tagging", at | {"Tagging": TAGS}),
        ("get_bucket_tagging", at),
        ("put_bucket_cors", at | {"CORSConfiguration": CORS}),
        ("put_bucket_lifecycle_configuration", at | {"LifecycleConfiguration": EXPIRE_ALL}),
        ("get_bucket_lifecycle_configuration", at),
        ("put_bucket_versioning", at | {"VersioningConfiguration": {"Status": "Enabled"}}),
    ]


def test_each_principal_can_make_its_calls_and_no_others(cluster, s3):
    def client(name, *flags):
        return cluster.client(create_key(cluster, f"table-{name}", *flags))

    owner, other = client("owner", "--create-lockers=1"), client("other", "--create-lockers=1")
    bucket = "table-own"
    owner.create_bucket(Bucket=bucket)
    owner.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    team = client("team", f"--grant={bucket}/team/:all")
    expired, revoked = client("expired", f"--grant={bucket}:all"), client("revoked", f"--grant={bucket}:all")
    for ended in expired, revoked:
        ended.head_bucket(Bucket=bucket)
    cluster.berth("key", "update", "table-expired", "--expires=1s")
    cluster.berth("key", "revoke", "table-revoked")
    until(lambda: code_of(expired.list_buckets) != "ok")
    strangers = [(other, "NoSuchBucket"), (expired, "InvalidAccessKeyId"), (revoked, "InvalidAccessKeyId")]

    for calls, allowed, refused in [
        (calls_under(s3, bucket, "team-b/"), owner, [(team, "AccessDenied"), *strangers]),
        (calls_under(s3, bucket, "team/in/"), team, strangers),
        (calls_on(bucket), owner, [(team, "AccessDenied"), *strangers]),
    ]:
        for name, arguments in calls:
            for principal, code in [*refused, (allowed, "ok")]:
                assert code_of(getattr(principal, name), **arguments) == code, (name, arguments)
    assert [delete_many(team, bucket, key) for key in ("team-b/k", "team/k")] == ["AccessDenied", "ok"]
    assert code_of(team.delete_bucket, Bucket=bucket) == "AccessDenied"
    assert [found["Name"] for found in team.list_buckets()["Buckets"]] == [bucket]


def test_no_marker_takes_a_listing_out_of_its_prefix(cluster, s3, versioned):
    for key in "a", "team/k", "z":
        s3.put_object(Bucket=versioned, Key=key)
        s3.create_multipart_upload(Bucket=versioned, Key=key)
    team = cluster.client(create_key(cluster, versioned, f"--grant={versioned}/team/:read-only"))
    at = {"Bucket": versioned, "Prefix": "team/"}
    for marker, keys in ("0", ["team/k"]), ("team/k", []), ("u", []):
        for page, name in [
            (team.list_objects_v2(**at, StartAfter=marker), "Contents"),
            (team.list_object_versions(**at, KeyMarker=marker), "Versions"),
            (team.list_multipart_uploads(**at, KeyMarker=marker), "Uploads"),
        ]:
            assert [found["Key"] for found in page.get(name, [])] == keys, (marker, name)


def test_tools_work_within_a_prefix(cluster, s3, bucket, tmp_path):
    key = create_key(cluster, bucket, f"--grant={bucket}/team/:read-write")
    (tmp_path / "a").write_bytes(bytes(9 * MIB))
    run("aws", "s3", "sync", tmp_path, f"s3://{bucket}/team/aws", **key)
    run("rclone", "sync", tmp_path, f"berth:{bucket}/team/rclone", **rclone_remote(cluster, key))
    run("mc", "cp", tmp_path / "a", f"berth/{bucket}/team/mc/a", **mc_alias(cluster, key))
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 3
    run("aws", "s3", "rm", "--recursive", f"s3://{bucket}/team/", **key)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_a_team_makes_its_own_buckets(cluster, bucket):
    team = cluster.client(create_key(cluster, bucket, "--create-lockers=2", "--quota=2Ki"))
    assert code_of(team.create_bucket, Bucket=bucket) == "BucketAlreadyExists"
    assert code_of(team.create_bucket, Bucket=f"{bucket}-a", ObjectLockEnabledForBucket=True) == "AccessDenied"
    made = [code_of(team.create_bucket, Bucket=f"{bucket}-{name}") for name in "abac"]
    assert made == ["ok", "ok", "ok", "TooManyBuckets"]
    assert code_of(team.put_object, Bucket=f"{bucket}-a", Key="k", Body=bytes(1025)) == "QuotaExceeded"
    team.put_object(Bucket=f"{bucket}-a", Key="k", Body=bytes(1024))
    assert [code_of(team.delete_bucket, Bucket=f"{bucket}-{name}") for name in "ab"] == ["BucketNotEmpty", "ok"]


def test_a_generated_id_can_be_imported_with_another_secret(cluster, bucket, tenant):
    cluster.client(tenant).head_bucket(Bucket=bucket)
    cluster.berth("key", "revoke", bucket)
    flags = f"--id={tenant['AWS_ACCESS_KEY_ID']}", "--secret-file=/dev/stdin", f"--grant={bucket}:read"
    cluster.berth("key", "import", bucket, *flags, stdin=b"another secret")
    imported = cluster.client(tenant | {"BERTH_SECRET_ACCESS_KEY": "another secret"})
    until(lambda: code_of(imported.head_bucket, Bucket=bucket) == "ok")


@pytest.mark.parametrize("second_secret", ["short-08", "another/secret+"], ids=["same", "other"])
def test_an_imported_key_signs_with_its_old_secret_until_it_is_imported_anew(cluster, s3, bucket, second_secret):
    def imported(secret):
        flags = f"--id=App_{bucket}", "--secret-file=/dev/stdin", f"--grant={bucket}:read-write"
        cluster.berth("key", "import", bucket, *flags, stdin=f"{secret}\n".encode())
        return cluster.client({"BERTH_ACCESS_KEY_ID": f"App_{bucket}", "BERTH_SECRET_ACCESS_KEY": secret})

    first = imported("short-08")
    first.put_object(Bucket=bucket, Key="k", Body=bytes(MIB))
    assert read(s3, bucket, "k") == bytes(MIB)
    cluster.berth("key", "revoke", bucket)
    second = imported(second_secret)
    until(lambda: code_of(second.get_object, Bucket=bucket, Key="k") == "ok")
    wanted = "ok" if second_secret == "short-08" else "SignatureDoesNotMatch"
    assert code_of(first.get_object, Bucket=bucket, Key="k") == wanted
