"""UploadPartCopy shares its source's pieces where it can, and real tools accept such parts."""

import hashlib

import pytest

from cluster import MIB, code_of, noise, read, until
from test_multipart import PARTS, WHOLE, begin, checksum, complete, send, used
from test_tools import run
from wire import fetch


def pieces_written(cluster):
    """By clients, the gateway among them, on the three osd-nodes."""
    series = 'berth_osd_request_seconds_count{operation="write"}'
    pages = [fetch(f"http://127.0.0.1:{cluster.port + 65 + node}/metrics").body.decode() for node in range(3)]
    count = sum(int(line.split()[-1]) for page in pages for line in page.splitlines() if line.startswith(series))
    assert count > 0
    return count


def copy_part(s3, upload, number, source, span=None):
    options = {"CopySourceRange": f"bytes={span[0]}-{span[1] - 1}"} if span else {}
    result = s3.upload_part_copy(**upload, PartNumber=number, CopySource=source, **options)["CopyPartResult"]
    return {"PartNumber": number} | {name: result[name] for name in result if name.startswith(("ETag", "Checksum"))}


@pytest.fixture
def other(cluster, s3, bucket):
    name = f"{bucket}-other"
    s3.create_bucket(Bucket=name)
    yield name
    cluster.berth("locker", "delete", name, "--force")


def test_any_ranges_move_no_bytes_and_outlive_their_source(cluster, s3, bucket, other):
    s3.put_object(Bucket=other, Key="a", Body=WHOLE)
    upload, source = begin(s3, bucket), f"{other}/a"
    first = send(s3, upload, 1, PARTS[0])
    spans = [(1, 5 * MIB + 1), (3 * MIB, 9 * MIB), (0, len(WHOLE)), (7, 8)]
    before = pieces_written(cluster)
    parts = [copy_part(s3, upload, number, source, span) for number, span in enumerate(spans, 2)]
    assert copy_part(s3, upload, 2, source, spans[0]) == parts[0]
    assert len({part["ETag"] for part in parts}) == len(parts)
    assert parts[2]["ETag"] == f'"{hashlib.md5(WHOLE).hexdigest()}"'

    stated = {"ChecksumCRC64NVME": checksum("CRC64NVME", WHOLE)}
    assert complete(s3, upload, [first, *parts], **stated) == "InvalidRequest"
    assert complete(s3, upload, [first, *parts]) == "ok"
    assert pieces_written(cluster) == before
    s3.delete_object(Bucket=other, Key="a")
    assert read(s3, bucket, "k") == PARTS[0] + b"".join(WHOLE[start:end] for start, end in spans)
    assert read(s3, bucket, "k", PartNumber=5) == WHOLE[7:8]


@pytest.mark.parametrize("algorithm", ["CRC64NVME", "SHA256"])
def test_a_checksum_comes_from_the_sources_part_or_else_from_the_bytes(cluster, s3, bucket, algorithm):
    upload = begin(s3, bucket, "a", ChecksumAlgorithm=algorithm)
    sent = [send(s3, upload, number, data, ChecksumAlgorithm=algorithm) for number, data in enumerate(PARTS, 1)]
    assert complete(s3, upload, sent) == "ok"

    upload, name = begin(s3, bucket, ChecksumAlgorithm=algorithm), f"Checksum{algorithm}"
    before = pieces_written(cluster)
    same = copy_part(s3, upload, 1, f"{bucket}/a", (0, len(PARTS[0])))
    assert same[name] == sent[0][name] and pieces_written(cluster) == before
    rest = copy_part(s3, upload, 2, f"{bucket}/a", (len(PARTS[0]), len(WHOLE)))
    assert rest[name] == checksum(algorithm, PARTS[1] + PARTS[2])
    assert complete(s3, upload, [same, rest]) == "ok"
    assert read(s3, bucket, "k", ChecksumMode="ENABLED") == WHOLE


def test_the_bytes_are_copied_to_a_bucket_that_stores_differently(cluster, s3, bucket, other):
    cluster.berth("locker", "update", other, "--replicas", "2")
    s3.put_object(Bucket=bucket, Key="a", Body=b"0123456789")
    upload = begin(s3, other)
    part = copy_part(s3, upload, 1, f"{bucket}/a", (2, 5))
    assert part["ETag"] == f'"{hashlib.md5(b"234").hexdigest()}"'
    assert complete(s3, upload, [part]) == "ok" and read(s3, other, "k") == b"234"


def test_a_key_shares_only_what_it_may_read(cluster, s3, bucket, other):
    s3.put_object(Bucket=other, Key="a", Body=b"secret")
    tenant = cluster.client(cluster.key(bucket, bucket))
    upload = begin(tenant, bucket)
    assert code_of(tenant.upload_part_copy, **upload, PartNumber=1, CopySource=f"{other}/a") == "NoSuchBucket"
    tenant.put_object(Bucket=bucket, Key="own", Body=b"own")
    assert complete(tenant, upload, [copy_part(tenant, upload, 1, f"{bucket}/own", (1, 3))]) == "ok"
    assert read(tenant, bucket, "k") == b"wn"


@pytest.mark.parametrize("tool", ["aws", "boto3", "rclone"])
def test_tools_copy_a_large_object_in_parts_that_move_no_bytes(cluster, s3, bucket, tool):
    data = noise(17 * MIB)
    s3.put_object(Bucket=bucket, Key="a", Body=data)
    before = pieces_written(cluster)
    if tool == "aws":
        run("aws", "s3", "cp", f"s3://{bucket}/a", f"s3://{bucket}/b")
    elif tool == "boto3":
        s3.copy({"Bucket": bucket, "Key": "a"}, bucket, "b")
    else:
        remote = f":s3,provider=Other,env_auth=true,endpoint='{cluster.url}':{bucket}"
        run("rclone", "copyto", f"{remote}/a", f"{remote}/b", "--s3-copy-cutoff=6Mi", "--retries=1")
    assert pieces_written(cluster) == before
    assert s3.head_object(Bucket=bucket, Key="b")["ETag"].endswith('-3"')
    assert read(s3, bucket, "b") == data


def test_mc_copies_an_object_in_parts_and_its_holes_stay(cluster, s3, bucket):
    s3.put_object(Bucket=bucket, Key="a", Body=b"start")
    # mc copies anything below about 550 MB whole.
    cluster.berth("truncate", f"{bucket}/a", "600Mi")
    key = f"{cluster.variables['AWS_ACCESS_KEY_ID']}:{cluster.variables['AWS_SECRET_ACCESS_KEY']}"
    run("mc", "cp", f"berth/{bucket}/a", f"berth/{bucket}/b", MC_HOST_berth=cluster.url.replace("//", f"//{key}@"))
    found = s3.head_object(Bucket=bucket, Key="b")
    assert found["ETag"].endswith('-2"') and found["ContentLength"] == 600 * MIB
    assert read(s3, bucket, "b", Range="bytes=0-6") == b"start\0\0"
    until(lambda: used(cluster, bucket) == 2 * len(b"start"))
