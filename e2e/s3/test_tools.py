"""The tools that people have, given an endpoint and a key and nothing else."""

import datetime
import filecmp
import ipaddress
import os
import subprocess

import boto3
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from cluster import MIB, noise, read
from wire import fetch

FILES = {"empty": b"", "a b+c%.txt": b"odd", "deep/er/é": noise(70_000), "large": noise(21 * MIB)}


def run(*command, **variables):
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def tree(tmp_path):
    for name, data in FILES.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(data)
    return tmp_path / "in"


@pytest.fixture
def tenant(cluster, bucket):
    """The variables of a key to the bucket alone."""
    key = cluster.key(bucket, bucket)
    return {f"AWS_{name}": key[f"BERTH_{name}"] for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY")}


def assert_same(tree, copy):
    assert filecmp.cmpfiles(tree, copy, FILES, shallow=False)[0] == list(FILES)


def test_boto3_transfers_with_only_the_variables(bucket, tree, tmp_path):
    s3 = boto3.Session().client("s3")
    s3.upload_file(tree / "large", bucket, "a")
    s3.copy({"Bucket": bucket, "Key": "a"}, bucket, "b")
    s3.download_file(bucket, "b", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == FILES["large"]


def test_boto3_over_https_sends_trailers(cluster, bucket, tree, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=gateway")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).add_extension(names, False)
    pem, both = serialization.Encoding.PEM, tmp_path / "both.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    both.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    with cluster.gateway("--https-cert", both, "--https-key", both) as (port, _):
        s3, sent = cluster.client(url=f"https://127.0.0.1:{port}", verify=str(both)), []
        s3.meta.events.register("before-send", lambda request, **_: sent.append(request.headers.get("X-Amz-Trailer")))
        for file, data in FILES.items():
            s3.upload_file(tree / file, bucket, file)
            assert read(s3, bucket, file) == data
        assert b"x-amz-checksum-crc32" in sent


def test_aws_cli(s3, bucket, tenant, tree, tmp_path):
    run("aws", "s3", "sync", tree, f"s3://{bucket}/in", **tenant)
    assert s3.head_object(Bucket=bucket, Key="in/large")["ETag"].endswith('-3"')
    run("aws", "s3", "mv", "--recursive", f"s3://{bucket}/in", f"s3://{bucket}/moved", **tenant)
    run("aws", "s3", "sync", f"s3://{bucket}/moved", tmp_path / "out", **tenant)
    assert_same(tree, tmp_path / "out")
    assert run("aws", "s3", "sync", tmp_path / "out", f"s3://{bucket}/moved", **tenant) == ""
    assert fetch(run("aws", "s3", "presign", f"s3://{bucket}/moved/a b+c%.txt", **tenant).strip()).body == b"odd"
    run("aws", "s3", "rm", "--recursive", f"s3://{bucket}", **tenant)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_rclone(cluster, bucket, tenant, tree, tmp_path):
    settings = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": cluster.url}
    tenant |= {f"RCLONE_CONFIG_BERTH_{name}": value for name, value in settings.items()}
    run("rclone", "sync", tree, f"berth:{bucket}", "--retries=1", **tenant)
    os.utime(tree / "large", (1e9, 1e9))
    run("rclone", "sync", tree, f"berth:{bucket}", "--retries=1", **tenant)
    checked = run("rclone", "check", tree, f"berth:{bucket}", **tenant)
    assert "4 matching files" in checked and "could not be checked" not in checked
    run("rclone", "sync", f"berth:{bucket}", tmp_path / "out", **tenant)
    assert_same(tree, tmp_path / "out")
    assert (tmp_path / "out/large").stat().st_mtime == 1e9


def test_s3cmd(cluster, s3, bucket, tenant, tree, tmp_path):
    host = cluster.url.removeprefix("http://")
    s3cmd = ["s3cmd", f"--host={host}", f"--host-bucket={host}", "--no-ssl"]
    said = run(*s3cmd, "sync", f"{tree}/", f"s3://{bucket}/", **tenant)
    said += run(*s3cmd, "sync", f"s3://{bucket}/", f"{tmp_path}/out/", **tenant)
    assert_same(tree, tmp_path / "out")
    assert "WARNING: MD5" not in said and "FULL_CONTROL" in run(*s3cmd, "info", f"s3://{bucket}/large", **tenant)
    run(*s3cmd, "del", "--recursive", "--force", f"s3://{bucket}", **tenant)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


def test_restic(cluster, bucket, tenant, tree, tmp_path):
    tenant |= {"RESTIC_REPOSITORY": f"s3:{cluster.url}/{bucket}", "RESTIC_PASSWORD": "for this test"}
    for step in ["init"], ["backup", tree], ["check", "--read-data"], ["restore", "latest", "--target", tmp_path / "o"]:
        run("restic", *step, **tenant)
    assert_same(tree, f"{tmp_path}/o{tree}")


def test_pyarrow_writes_and_reads_parquet(bucket):
    table = pa.table({"id": range(2_000_000), "text": ["é"] * 2_000_000})
    pq.write_table(table, f"s3://{bucket}/t.parquet?region=us-east-1")
    assert pq.read_table(f"s3://{bucket}/t.parquet?region=us-east-1").equals(table)
