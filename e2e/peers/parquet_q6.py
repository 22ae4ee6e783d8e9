"""TPC-H's Q6 by pyarrow, on the Parquet object BUCKET/KEY. Prints the revenue and the seconds."""

import os
import sys
import time
from datetime import date
from decimal import Decimal

import pyarrow.compute as pc
import pyarrow.dataset as ds
from pyarrow.fs import S3FileSystem


def revenue(s3: S3FileSystem, path: str) -> Decimal:
    shipped, discount = pc.field("l_shipdate"), pc.field("l_discount")
    wanted = (shipped >= date(1994, 1, 1)) & (shipped < date(1995, 1, 1))
    wanted &= (discount >= Decimal("0.05")) & (discount <= Decimal("0.07"))
    wanted &= pc.field("l_quantity") < Decimal("24.00")
    dataset = ds.dataset(path, format="parquet", filesystem=s3)
    found = dataset.to_table(columns=["l_extendedprice", "l_discount"], filter=wanted)
    return Decimal(pc.sum(pc.multiply(*found.columns)).as_py())


def main() -> None:
    s3 = S3FileSystem(endpoint_override=os.environ["AWS_ENDPOINT_URL"], region="us-east-1")
    # The first run pays for pyarrow's threads and connections, and is not timed.
    revenue(s3, sys.argv[1])
    started = time.perf_counter()
    print(revenue(s3, sys.argv[1]), time.perf_counter() - started)


if __name__ == "__main__":
    main()
