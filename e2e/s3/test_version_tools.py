"""Tools that rely on versions and locks, each with a key to one bucket."""

import json
import time
from datetime import UTC, datetime, timedelta

from cluster import MIB, noise, read, until, versions_of
from tools import CLIENTS, mc_alias, rclone_remote, run


def next_second():
    """Listings give whole seconds. This waits for a new one, and gives its start."""
    second = int(time.time()) + 1
    until(lambda: time.time() >= second)
    return datetime.fromtimestamp(second, UTC)


def test_aws_s3api(s3, bucket, tenant, tmp_path):
    def s3api(call, *arguments):
        return json.loads(run("aws", "s3api", call, "--bucket", bucket, *arguments, **tenant) or "{}")

    (tmp_path / "in").write_text("first")
    s3api("put-bucket-versioning", "--versioning-configuration", "Status=Enabled")
    first = s3api("put-object", "--key", "k", "--body", tmp_path / "in")["VersionId"]
    marker = s3api("delete-object", "--key", "k")["VersionId"]
    listed = s3api("list-object-versions", "--page-size", "1")
    assert [entry["VersionId"] for entry in listed["DeleteMarkers"] + listed["Versions"]] == [marker, first]
    s3api("copy-object", "--key", "k", "--copy-source", f"{bucket}/k?versionId={first}")
    s3api("rename-object", "--key", "back", "--rename-source", "k")
    assert read(s3, bucket, "back") == b"first"


def test_aws_s3api_locks(cluster, s3, locked):
    tenant, date = cluster.key(locked, locked), (datetime.now(UTC) + timedelta(days=1)).date()
    at = ["--bucket", locked, "--key", "k"]
    id = s3.put_object(Bucket=locked, Key="k")["VersionId"]
    run("aws", "s3api", "put-object-retention", *at, "--retention", f"Mode=GOVERNANCE,RetainUntilDate={date}", **tenant)
    said = run("bash", "-c", f"! aws s3api delete-object {' '.join(at)} --version-id {id}", **tenant)
    assert "AccessDenied" in said and f"governance mode until {date}" in said


def test_mc_undo(cluster, s3, bucket, tenant):
    alias, path = mc_alias(cluster, tenant), f"berth/{bucket}/d/k"
    run("mc", "version", "enable", f"berth/{bucket}", **alias)
    for body in b"first", b"second":
        s3.put_object(Bucket=bucket, Key="d/k", Body=body)
    run("mc", "rm", path, **alias)
    for wanted in "second", "first":
        run("mc", "undo", path, **alias)
        assert run("mc", "cat", path, **alias) == wanted
    run("mc", "rm", "--recursive", "--versions", "--force", f"berth/{bucket}", **alias)
    assert versions_of(s3, bucket) == []


def test_mc_locks(cluster, s3, locked):
    alias, path = mc_alias(cluster, cluster.key(locked, locked)), f"berth/{locked}/k"
    run("mc", "retention", "set", "--default", "governance", "1d", f"berth/{locked}", **alias)
    s3.put_object(Bucket=locked, Key="k")
    run("mc", "retention", "set", "governance", "3d", path, **alias)
    run("mc", "legalhold", "set", path, **alias)
    assert "GOVERNANCE" in run("mc", "retention", "info", path, **alias)
    found = s3.head_object(Bucket=locked, Key="k")
    assert found["ObjectLockLegalHoldStatus"] == "ON"
    assert found["ObjectLockRetainUntilDate"] > datetime.now(UTC) + timedelta(days=2)


def test_rclone_reads_a_bucket_as_it_was(cluster, s3, bucket, tenant, tmp_path):
    remote = rclone_remote(cluster, tenant)
    then = {"changed": b"first", "d/deleted": b"kept", "from before": b"null"}
    s3.put_object(Bucket=bucket, Key="from before", Body=then["from before"])
    run("rclone", "backend", "versioning", f"berth:{bucket}", "Enabled", **remote)
    for key in "changed", "d/deleted", "gone by then":
        s3.put_object(Bucket=bucket, Key=key, Body=then.get(key, b""))
    next_second()
    s3.delete_object(Bucket=bucket, Key="gone by then")
    moment = next_second() - timedelta(milliseconds=1)
    for key in "changed", "from before", "new":
        s3.put_object(Bucket=bucket, Key=key, Body=b"later")
    s3.delete_object(Bucket=bucket, Key="d/deleted")

    run("rclone", "copy", f"berth:{bucket}", tmp_path, f"--s3-version-at={moment.isoformat()}", **remote)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {str(path.relative_to(tmp_path)): path.read_bytes() for path in files} == then
    run("rclone", "backend", "cleanup-hidden", f"berth:{bucket}", **remote)
    assert [key for key, _ in versions_of(s3, bucket)] == ["changed", "from before", "new"]


def test_dvcs_version_aware_remote(cluster, s3, versioned, tenant, tmp_path, monkeypatch):
    def dvc(*arguments):
        run(
            CLIENTS / "venv/bin/dvc",
            *arguments,
            DVC_NO_ANALYTICS="1",
            DVC_SITE_CACHE_DIR=str(tmp_path / "site"),
            **tenant,
        )

    project = tmp_path / "project"
    (project / "data").mkdir(parents=True)
    (project / ".dvc").mkdir()
    (project / ".dvc/config").write_text(
        f"""[core]
            no_scm = true
            analytics = false
            check_update = false
            remote = berth
        ['remote "berth"']
            url = s3://{versioned}/project
            endpointurl = {cluster.url}
            version_aware = true
        """
    )
    monkeypatch.chdir(project)
    pointers = []
    for seed in 1, 2:
        (project / "data/model").write_bytes(noise(MIB, seed))
        dvc("add", "data")
        dvc("push")
        pointers.append((project / "data.dvc").read_text())
    assert read(s3, versioned, "project/data/model") == noise(MIB, 2)

    # A colleague has the first pointer, and no cache.
    (project / ".dvc/cache").rename(tmp_path / "cache")
    (project / "data/model").unlink()
    (project / "data.dvc").write_text(pointers[0])
    dvc("pull")
    assert (project / "data/model").read_bytes() == noise(MIB, 1)
