"""SSE-S3: the header, a bucket's default, and what reaches the disks."""

import contextlib
import errno
import json
import os
from pathlib import Path

import pytest

from cluster import MIB, code_of, noise, read
from every_call import ENCRYPT
from forms import post, presign
from tools import run

HEADER = "x-amz-server-side-encryption"
ASKED = {"ServerSideEncryption": "AES256"}


def echoed(answer):
    return answer.get("ServerSideEncryption")


def written_parts(file):
    """A disk's file is mostly holes. What is read ahead would count as data, so nothing is."""
    os.posix_fadvise(file, 0, 0, os.POSIX_FADV_RANDOM)
    end = 0
    while True:
        try:
            start = os.lseek(file, end, os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO
            return
        end = os.lseek(file, start, os.SEEK_HOLE)
        for offset in range(start, end, 4 * MIB):
            # The parts overlap by more than any text that is looked for.
            yield os.pread(file, min(4 * MIB + 64, end - offset), offset)


def is_on_a_disk(cluster, text):
    """Whether any file of the cluster has it, those of the metadata servers too."""
    for path in filter(Path.is_file, cluster.dir.rglob("*")):
        with contextlib.suppress(FileNotFoundError), path.open("rb") as file:
            if any(text in part for part in written_parts(file.fileno())):
                return True
    return False


def write_in_every_way(s3, bucket, data, asked):
    """Gives the names that it has written, and what each answer said of encryption."""
    said = []

    def at(key):
        return {"Bucket": bucket, "Key": key}

    said.append(echoed(s3.put_object(**at("put"), Body=data, **asked)))
    said.append(echoed(s3.copy_object(**at("copy"), CopySource=at("put"), **asked)))
    said.append(post(presign(s3, bucket, "form", {HEADER: "AES256"} if asked else {}), data).headers[HEADER])
    said.append(echoed(s3.put_object(**at("append"), Body=data[:50], **asked)))
    said.append(echoed(s3.put_object(**at("append"), Body=data[50:], WriteOffsetBytes=50)))
    for key in "parts", "copied-parts":
        begun = s3.create_multipart_upload(**at(key), **asked)
        upload = at(key) | {"UploadId": begun["UploadId"]}
        if key == "parts":
            part = s3.upload_part(**upload, PartNumber=1, Body=data)
        else:
            part = s3.upload_part_copy(**upload, PartNumber=1, CopySource=at("put"))
        parts = [{"PartNumber": 1, "ETag": part.get("CopyPartResult", part)["ETag"]}]
        said += map(echoed, [begun, part, s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})])
    return ["put", "copy", "form", "append", "parts", "copied-parts"], said


@pytest.mark.parametrize("by_default", [False, True], ids=["header", "default"])
def test_every_write_is_encrypted_and_says_so(cluster, s3, bucket, by_default):
    marker = os.urandom(16)
    if by_default:
        s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=ENCRYPT)
    for data in marker * 10, marker * (5 * MIB // 16):
        keys, said = write_in_every_way(s3, bucket, data, {} if by_default else ASKED)
        assert said == ["AES256"] * len(said)
        for key in keys:
            found = s3.get_object(Bucket=bucket, Key=key)
            assert echoed(found) == echoed(s3.head_object(Bucket=bucket, Key=key)) == "AES256", key
            assert found["Body"].read() == data and read(s3, bucket, key, Range="bytes=37-99") == data[37:100]
    assert not is_on_a_disk(cluster, marker)


def test_a_plain_object_is_on_the_disks_and_a_copy_encrypts_it(cluster, s3, bucket):
    at, marker = {"Bucket": bucket, "Key": "k"}, os.urandom(16)
    assert echoed(s3.put_object(**at, Body=marker * 10_000)) is None and is_on_a_disk(cluster, marker)
    s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration=ENCRYPT)
    assert echoed(s3.head_object(**at)) is None
    s3.copy_object(**at, CopySource=at, **ASKED)
    assert echoed(s3.head_object(**at)) == "AES256" and read(s3, bucket, "k") == marker * 10_000


def test_a_copy_in_place_that_would_lose_attributes_is_refused(cluster, s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**at, Body=b"x")
    cluster.berth("attr", "set", f"{bucket}/k", "owner=ana")
    assert code_of(s3.copy_object, **at, CopySource=at, **ASKED) == "InvalidRequest"


def test_a_buckets_default_is_the_lockers_setting(cluster, s3, bucket):
    cluster.berth("locker", "update", bucket, "--encrypt")
    assert s3.get_bucket_encryption(Bucket=bucket)["ServerSideEncryptionConfiguration"] == ENCRYPT
    s3.put_object(Bucket=bucket, Key="k", Body=b"kept")
    s3.delete_bucket_encryption(Bucket=bucket)
    assert code_of(s3.get_bucket_encryption, Bucket=bucket) == "ServerSideEncryptionConfigurationNotFoundError"
    assert echoed(s3.head_object(Bucket=bucket, Key="k")) == "AES256"
    assert cluster.berth("get", f"{bucket}/k", "-") == b"kept"


def test_other_kinds_of_encryption_are_refused(s3, bucket):
    at = {"Bucket": bucket, "Key": "k"}
    s3.put_object(Bucket=bucket, Key="source")
    for asked, code in [
        ({"ServerSideEncryption": "aws:kms"}, "NotImplemented"),
        (ASKED | {"SSEKMSKeyId": "mine"}, "NotImplemented"),
        ({"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}, "NotImplemented"),
        ({"ServerSideEncryption": "AES128"}, "InvalidArgument"),
    ]:
        assert code_of(s3.put_object, **at, **asked) == code_of(s3.create_multipart_upload, **at, **asked) == code
        assert code_of(s3.copy_object, **at, CopySource=f"{bucket}/source", **asked) == code
    assert post(presign(s3, bucket, fields={HEADER: "aws:kms"})).code == "NotImplemented"
    assert code_of(s3.head_object, **at) == "404"
    kms = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "aws:kms"}}]}
    assert code_of(s3.put_bucket_encryption, Bucket=bucket, ServerSideEncryptionConfiguration=kms) == "NotImplemented"


def test_aws_cp_with_sse_needs_only_a_key_that_writes(cluster, s3, bucket, tmp_path):
    key, data = cluster.create_key(bucket, f"--grant={bucket}/team/:read-write"), noise(9 * MIB)
    (tmp_path / "data").write_bytes(data)
    run("aws", "s3", "cp", "--sse", "AES256", tmp_path / "data", f"s3://{bucket}/team/k", **key)
    assert echoed(s3.head_object(Bucket=bucket, Key="team/k")) == "AES256" and read(s3, bucket, "team/k") == data


def test_opentofu_keeps_its_state_encrypted_and_locked(cluster, s3, bucket, tenant, tmp_path):
    endpoints = dict.fromkeys(["s3", "sts", "iam", "dynamodb"], cluster.url)
    backend = {"bucket": bucket, "key": "state", "region": "us-east-1", "encrypt": True, "use_lockfile": True}
    backend |= {"endpoints": endpoints, "use_path_style": True, "skip_metadata_api_check": True}
    marker = os.urandom(16).hex()
    module = {"terraform": {"backend": {"s3": backend}}, "resource": {"terraform_data": {"a": {"input": marker}}}}
    (tmp_path / "main.tf.json").write_text(json.dumps(module))

    def tofu(command, *flags):
        return run("tofu", f"-chdir={tmp_path}", command, "-input=false", *flags, CHECKPOINT_DISABLE="1", **tenant)

    tofu("init")
    tofu("apply", "-auto-approve")
    state = s3.get_object(Bucket=bucket, Key="state")
    assert echoed(state) == "AES256" and marker.encode() in state["Body"].read()
    assert not is_on_a_disk(cluster, marker.encode())
    assert "No changes" in tofu("plan")
    s3.put_object(Bucket=bucket, Key="state.tflock", Body=json.dumps({"ID": "a-colleague"}))
    with pytest.raises(AssertionError, match="a-colleague"):
        tofu("plan")
