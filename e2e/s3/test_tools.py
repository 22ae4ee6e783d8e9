"""The tools that people have, given an endpoint and a key and nothing else."""

import datetime
import filecmp
import ipaddress
import json
import os
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import boto3
import deltalake
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from awscrt import auth, http
from awscrt import s3 as crt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from cluster import MIB, code_of, noise, read
from policies import deny, set_policy
from tools import CLIENTS, mc_alias, rclone_remote, run
from wire import crc32, fetch

FILES = {"empty": b"", "a b+c%.txt": b"odd", "deep/er/é": noise(70_000), "large": noise(21 * MIB)}


@pytest.fixture
def tree(tmp_path):
    for name, data in FILES.items():
        (tmp_path / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "in" / name).write_bytes(data)
    return tmp_path / "in"


def assert_same(tree, copy):
    assert filecmp.cmpfiles(tree, copy, FILES, shallow=False)[0] == list(FILES)


def test_boto3_transfers_with_only_the_variables(bucket, tree, tmp_path):
    s3 = boto3.Session().client("s3")
    s3.upload_file(tree / "large", bucket, "a")
    s3.copy({"Bucket": bucket, "Key": "a"}, bucket, "b")
    s3.download_file(bucket, "b", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == FILES["large"]


def test_https_is_secure_transport_and_takes_trailers_and_tls_from_1_2_on(cluster, bucket, tree, tmp_path):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=gateway")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).add_extension(names, False)
    pem, both = serialization.Encoding.PEM, tmp_path / "both.pem"
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    both.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem) + private)
    insecure = {"Bool": {"aws:SecureTransport": "false"}}
    set_policy(cluster.client(), bucket, deny("*", "s3:*", f"{bucket}/*", Condition=insecure))
    assert code_of(cluster.client().put_object, Bucket=bucket, Key="k") == "AccessDenied"
    with cluster.gateway("--https-cert", both, "--https-key", both) as (port, _):
        s3, sent = cluster.client(url=f"https://127.0.0.1:{port}", verify=str(both)), []
        s3.meta.events.register("before-send", lambda request, **_: sent.append(request.headers.get("X-Amz-Trailer")))
        for file, data in FILES.items():
            s3.upload_file(tree / file, bucket, file)
            assert read(s3, bucket, file) == data
        assert b"x-amz-checksum-crc32" in sent

        at = {"Bucket": bucket, "Key": "a b"}
        at["UploadId"] = s3.create_multipart_upload(**at)["UploadId"]
        parts = [{"PartNumber": 1, "ETag": s3.upload_part(**at, PartNumber=1, Body=b"x")["ETag"]}]
        done = s3.complete_multipart_upload(**at, MultipartUpload={"Parts": parts})
        assert done["Location"] == f"https://127.0.0.1:{port}/{bucket}/a%20b"

        older = ssl.create_default_context(cafile=both)
        older.maximum_version = ssl.TLSVersion.TLSv1_2
        with older.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname="127.0.0.1") as link:
            link.sendall(b"GET /healthz HTTP/1.1\r\nHost: gateway\r\n\r\n")
            assert link.recv(12) == b"HTTP/1.1 200"

    host, port = cluster.variables["BERTH_ENDPOINT"].split(",")[0].rsplit(":", 1)
    with pytest.raises(ssl.SSLError, match="PROTOCOL_VERSION"):
        older.wrap_socket(socket.create_connection((host, int(port))), server_hostname="berth.internal")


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
    tenant = rclone_remote(cluster, tenant)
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
    # It signs a request that names no existing bucket for the region `US`, until it is told another.
    assert f"s3://{bucket}" in run(*s3cmd, "ls", **tenant)
    run(*s3cmd, "mb", f"s3://{bucket}-new")
    run(*s3cmd, "rb", f"s3://{bucket}-new")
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


def test_the_aws_cli_has_only_the_key_that_was_sourced_last(cluster, s3, bucket, tmp_path):
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    (tmp_path / "reader.env").write_bytes(cluster.berth("key", "create", bucket, "--locker", bucket, "--allow", "read"))
    said = run("bash", "-c", f"source {tmp_path}/reader.env && ! aws s3 rm s3://{bucket}/k")
    assert "AccessDenied" in said and read(s3, bucket, "k") == b"kept"


@pytest.mark.parametrize("name", ["empty", "large"])
def test_aws_crt(cluster, s3, bucket, tenant, tree, tmp_path, name):
    key = auth.AwsCredentialsProvider.new_static(tenant["AWS_ACCESS_KEY_ID"], tenant["AWS_SECRET_ACCESS_KEY"])
    signing = crt.create_default_s3_signing_config(region="us-east-1", credential_provider=key)
    plain = crt.S3RequestTlsMode.DISABLED
    client = crt.S3Client(region="us-east-1", tls_mode=plain, signing_config=signing, part_size=5 * MIB)

    def transfer(method, kind, headers=(), **arguments):
        headers = http.HttpHeaders([("Host", cluster.url.removeprefix("http://")), *headers])
        request = http.HttpRequest(method, f"/{bucket}/k", headers)
        client.make_request(type=kind, request=request, **arguments).finished_future.result(60)

    # With a checksum of the whole, it starts a multipart upload with the type in lower case.
    sums = [("Content-Length", str(len(FILES[name]))), ("x-amz-checksum-crc32", crc32(FILES[name]))]
    trailers = crt.S3ChecksumConfig(crt.S3ChecksumAlgorithm.CRC32, crt.S3ChecksumLocation.TRAILER)
    transfer("PUT", crt.S3RequestType.PUT_OBJECT, sums, send_filepath=str(tree / name), checksum_config=trailers)
    assert s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")["ChecksumCRC32"] == crc32(FILES[name])
    transfer("GET", crt.S3RequestType.GET_OBJECT, recv_filepath=str(tmp_path / "out"))
    assert (tmp_path / "out").read_bytes() == FILES[name]


def test_s3fs(bucket, tenant):
    run(CLIENTS / "venv/bin/python", CLIENTS / "with_s3fs.py", bucket, **tenant)


def test_the_javascript_sdk(bucket, tenant):
    run("node", CLIENTS / "with_javascript.mjs", bucket, **tenant)


def test_racing_deltalake_writers_each_commit_once(bucket, tenant):
    table, settings = f"s3://{bucket}/delta", {"AWS_ALLOW_HTTP": "true"}
    settings |= {name: value for name, value in tenant.items() if name.startswith("AWS_")}
    patient = deltalake.CommitProperties(max_commit_retries=100)

    def append(number):
        rows = pa.table({"number": [number]})
        deltalake.write_deltalake(table, rows, mode="append", storage_options=settings, commit_properties=patient)

    append(0)
    with ThreadPoolExecutor(6) as writers:
        list(writers.map(append, range(1, 19)))
    written = deltalake.DeltaTable(table, storage_options=settings)
    assert written.version() == 18
    assert sorted(written.to_pyarrow_table()["number"].to_pylist()) == list(range(19))


def test_minios_mc(cluster, s3, bucket, tenant, tree, tmp_path):
    alias = mc_alias(cluster, tenant)
    run("mc", "mirror", "--storage-class", "REDUCED_REDUNDANCY", tree, f"berth/{bucket}", **alias)
    run("mc", "mirror", f"berth/{bucket}", tmp_path / "out", **alias)
    assert_same(tree, tmp_path / "out")
    listed = [json.loads(line) for line in run("mc", "ls", "-r", "--json", f"berth/{bucket}", **alias).splitlines()]
    assert {item["key"]: item["storageClass"] for item in listed} == dict.fromkeys(FILES, "REDUCED_REDUNDANCY")
    assert "Anonymous: Disabled" in run("mc", "stat", f"berth/{bucket}", **alias)
    assert "`private`" in run("mc", "anonymous", "get", f"berth/{bucket}", **alias)
    run("mc", "rm", "--recursive", "--force", f"berth/{bucket}", **alias)
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0
