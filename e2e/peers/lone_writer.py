"""Writes new RADOS objects one at a time, for the median latency, which `rados bench` does not give.

Arguments: CEPH_CONF BYTES SECONDS. The report has the form of that of `rados bench`.
"""

import os
import statistics
import sys
import time

import rados


def main(conf: str, size: int, seconds: int) -> None:
    payload = os.urandom(size)
    times: list[float] = []
    with rados.Rados(conffile=conf) as cluster, cluster.open_ioctx("bench") as pool:
        started = time.perf_counter()
        while (sent := time.perf_counter()) - started < seconds:
            pool.write_full(f"lone-{len(times)}", payload)
            times.append(time.perf_counter() - sent)
    print(f"Total time run: {sent - started}\nTotal writes made: {len(times)}")
    print(f"Median latency(s): {statistics.median(times)}")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3]))
