"""Many clients at once, slow ones, and a gateway that is stopped."""

import socket
from concurrent.futures import ThreadPoolExecutor

from cluster import MIB, listens, noise, peak_mib, read, until
from wire import Reply, Signed


def test_stalled_transfers_and_idlers_take_bounded_memory_and_hold_nobody_up(cluster, s3, bucket):
    cluster.berth("locker", "update", bucket, "--replicas", 1)
    data = noise(17 * MIB)
    with cluster.gateway() as (port, process), ThreadPoolExecutor(64) as pool:
        url = f"http://127.0.0.1:{port}"
        other = cluster.client(url=url)
        other.put_object(Bucket=bucket, Key="k", Body=data)
        stalled = [Signed("PUT", f"/{bucket}/{n}", url=url).start(1 << 30) for n in range(64)]
        list(pool.map(lambda connection: connection.send(data), stalled))
        readers = [Signed("GET", f"/{bucket}/k", url=url).start(0).getresponse() for _ in range(64)]
        stalled += [socket.create_connection(("127.0.0.1", port)) for _ in range(500)]
        other.put_object(Bucket=bucket, Key="again", Body=data)
        assert read(other, bucket, "again") == data
        assert all(reader.read() == data for reader in readers[::8])
        assert peak_mib(process.pid) < 256
        for connection in stalled + readers:
            connection.close()
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 2


def test_a_stop_lets_requests_finish(cluster, s3, bucket):
    with cluster.gateway() as (port, process):
        connection = Signed("PUT", f"/{bucket}/k", url=f"http://127.0.0.1:{port}").start(40 * MIB)
        connection.send(bytes(39 * MIB))
        process.terminate()
        until(lambda: not listens(port))
        connection.send(bytes(MIB))
        assert (Reply(connection).status, process.wait()) == (200, 0)
    assert read(s3, bucket, "k") == bytes(40 * MIB)
