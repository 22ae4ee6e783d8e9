"""S3 beside the native client, and functions."""

import io

from botocore.auth import S3SigV4QueryAuth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

from cluster import MIB, code_of, read
from wire import Signed, fetch

LINES = b"".join(b"%d\n" % number for number in range(1_500_000))


def test_a_sparse_object_reads_as_zeros_and_each_native_change_moves_its_etag(cluster, s3, bucket):
    etags = [s3.put_object(Bucket=bucket, Key="k", Body=b"head")["ETag"]]
    for change in ["put", "-", f"{bucket}/k", "--offset", 9 * MIB], ["truncate", f"{bucket}/k", 10 * MIB]:
        cluster.berth(*change, stdin=b"tail")
        etags.append(s3.head_object(Bucket=bucket, Key="k")["ETag"])
    assert len(set(etags)) == 3 and etags[-1].endswith('-1"')
    wanted = (b"head".ljust(9 * MIB, b"\0") + b"tail").ljust(10 * MIB, b"\0")
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k", CopySourceIfMatch=etags[-1])
    assert read(s3, bucket, "k") == wanted == cluster.berth("get", f"{bucket}/copy", "-")
    assert read(s3, bucket, "k", Range=f"bytes={9 * MIB - 1}-{9 * MIB}") == b"\0t"


def test_the_read_cache_is_never_stale_and_lets_nobody_in(cluster, s3, bucket):
    cluster.berth("put", "-", f"{bucket}/k", stdin=b"0000")
    wanted = bytearray(b"0000")
    for offset in range(4):
        assert read(s3, bucket, "k") == wanted
        assert [read(s3, bucket, "k", Range=f"bytes={at}-{at}")[0] for at in range(4)] == list(wanted)
        cluster.berth("put", "-", f"{bucket}/k", "--offset", offset, stdin=b"%d" % (offset + 1))
        wanted[offset] += offset + 1
    s3.put_object(Bucket=bucket, Key="k", Body=b"cached")
    assert read(s3, bucket, "k") == b"cached"
    writer = cluster.client(cluster.key("writer", bucket, "--allow", "write"))
    assert code_of(writer.get_object, Bucket=bucket, Key="k") == "AccessDenied"


def test_attached_codecs_hold_for_puts_and_parts(cluster, s3, bucket):
    cluster.berth("function", "attach", "zstd", bucket, "--on", "write")
    s3.put_object(Bucket=bucket, Key="whole", Body=LINES)
    s3.upload_fileobj(io.BytesIO(LINES), bucket, "parts")
    for key in "whole", "parts":
        assert read(s3, bucket, key) == LINES and read(s3, bucket, key, Range="bytes=-8") == LINES[-8:]
        assert len(cluster.berth("get", f"{bucket}/{key}", "-", "--raw")) < len(LINES) / 2


def test_a_write_filter_takes_whole_objects_only(cluster, s3, bucket):
    upload = {"Bucket": bucket, "Key": "k", "UploadId": s3.create_multipart_upload(Bucket=bucket, Key="k")["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"1\n")["ETag"]}]
    cluster.berth("function", "attach", "select", bucket, "--on", "write", "--arg", "where=1>1499997")
    s3.put_object(Bucket=bucket, Key="k", Body=LINES)
    assert read(s3, bucket, "k") == b"1499998\n1499999\n"
    assert code_of(s3.create_multipart_upload, Bucket=bucket, Key="k") == "InvalidRequest"
    assert code_of(s3.complete_multipart_upload, **upload, MultipartUpload={"Parts": parts}) == "InvalidRequest"


def test_a_get_that_names_a_function_gives_its_output(cluster, s3, bucket):
    s3.upload_fileobj(io.BytesIO(LINES), bucket, "k")
    cluster.berth("function", "attach", "select", bucket, "--on", "read", "--arg", "where=1>5")
    assert read(s3, bucket, "k") == LINES
    request = AWSRequest("GET", f"{cluster.url}/{bucket}/k", params={"function": "select", "arg1": "where=1>1499997"})
    key = Credentials(cluster.variables["AWS_ACCESS_KEY_ID"], cluster.variables["AWS_SECRET_ACCESS_KEY"])
    S3SigV4QueryAuth(key, "s3", "us-east-1", expires=600).add_auth(request)
    assert fetch(request.url).body == b"1499998\n1499999\n"
    assert fetch(request.url.replace("1499997", "1")).code == "SignatureDoesNotMatch"
    for query, code in [
        ("function=absent", "FunctionFailed"),
        ("function=select&arg2=x", "InvalidArgument"),
        ("function=sobel", "FunctionFailed"),
    ]:
        assert Signed("GET", f"/{bucket}/k?{query}").send().code == code


def test_both_sides_know_a_version_by_the_same_id(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"first")
    cluster.berth("locker", "update", bucket, "--versioning", "on")
    assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == "Enabled"
    second = s3.put_object(Bucket=bucket, Key="k", Body=b"second")["VersionId"]
    s3.delete_object(Bucket=bucket, Key="k")
    assert [cluster.berth("get", f"{bucket}/k", "-", "--version", id) for id in ("null", second)] == [
        b"first",
        b"second",
    ]
    cluster.berth("undelete", f"{bucket}/k")
    assert s3.head_object(Bucket=bucket, Key="k")["VersionId"] == second
