import io
import json

from cluster import MIB, noise, read, until


def test_a_coded_bucket_takes_puts_parts_and_copies_in_half_the_space(cluster, s3, bucket):
    cluster.berth("locker", "update", bucket, "--erasure", "2+1")
    data = noise(17 * MIB + 1)
    s3.put_object(Bucket=bucket, Key="whole", Body=data)
    s3.upload_fileobj(io.BytesIO(data), bucket, "parts")
    assert s3.head_object(Bucket=bucket, Key="parts")["ETag"].endswith('-3"')

    def is_coded():
        shown = json.loads(cluster.berth("locker", "show", bucket, "--json"))
        return shown["raw_bytes"] is not None and 1.5 <= shown["raw_bytes"] / shown["used_bytes"] <= 1.53

    until(is_coded)
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/parts")
    for key in ["whole", "parts", "copy"]:
        assert read(s3, bucket, key) == data
        # These end a shard, a stripe and a part.
        for edge in [2 * MIB, 4 * MIB, 8 * MIB]:
            assert read(s3, bucket, key, Range=f"bytes={edge - 5}-{edge + 4}") == data[edge - 5 : edge + 5]
