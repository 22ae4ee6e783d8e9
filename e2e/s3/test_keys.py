"""Keys that are held to a prefix, are imported, or create their own buckets."""

import pytest

from cluster import MIB, code_of, read, until
from tools import mc_alias, rclone_remote, run


def test_no_marker_takes_a_listing_out_of_its_prefix(cluster, s3, versioned):
    for key in "a", "team/k", "z":
        s3.put_object(Bucket=versioned, Key=key)
        s3.create_multipart_upload(Bucket=versioned, Key=key)
    team = cluster.client(cluster.create_key(versioned, f"--grant={versioned}/team/:read-only"))
    at = {"Bucket": versioned, "Prefix": "team/"}
    for marker, keys in ("0", ["team/k"]), ("team/k", []), ("u", []):
        for page, name in [
            (team.list_objects_v2(**at, StartAfter=marker), "Contents"),
            (team.list_object_versions(**at, KeyMarker=marker), "Versions"),
            (team.list_multipart_uploads(**at, KeyMarker=marker), "Uploads"),
        ]:
            assert [found["Key"] for found in page.get(name, [])] == keys, (marker, name)


def test_tools_work_within_a_prefix(cluster, s3, bucket, tmp_path):
    key = cluster.create_key(bucket, f"--grant={bucket}/team/:read-write")
    (tmp_path / "a").write_bytes(bytes(9 * MIB))
    run("aws", "s3", "sync", tmp_path, f"s3://{bucket}/team/aws", **key)
    run("rclone", "sync", tmp_path, f"berth:{bucket}/team/rclone", **rclone_remote(cluster, key))
    run("mc", "cp", tmp_path / "a", f"berth/{bucket}/team/mc/a", **mc_alias(cluster, key))
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 3
    run("aws", "s3", "rm", "--recursive", f"s3://{bucket}/team/", **key)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_a_team_makes_its_own_buckets(cluster, bucket):
    team = cluster.client(cluster.create_key(bucket, "--create-lockers=2", "--quota=2Ki"))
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
