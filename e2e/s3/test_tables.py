"""Tables against other tools: DuckDB's answers, and pyarrow's files."""

import io
import math
import os
import subprocess
from datetime import UTC, date, datetime, time
from decimal import Decimal

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from cluster import code_of

SCALE = os.environ.get("BERTH_TPCH_SCALE", "0.02")
PRICE = "l_extendedprice * (1 - l_discount)"


def scan(cluster, table, *flags):
    return pa.ipc.open_file(cluster.berth("table", "scan", table, "--format", "arrow", *flags)).read_all()


def rows(table):
    return [tuple(row.values()) for row in table.to_pylist()]


@pytest.fixture(scope="module")
def tpch(cluster, tmp_path_factory):
    """Gives DuckDB over the files that the locker `tpch` has as tables."""
    folder, database = tmp_path_factory.mktemp("tpch"), duckdb.connect()
    generate = ["tpchgen-cli", "parquet", "--scale-factor", SCALE, "--tables", "lineitem,part"]
    subprocess.run([*generate, "--output-dir", folder], check=True)
    cluster.berth("locker", "create", "tpch", "--replicas", "1")
    for name in ["lineitem", "part"]:
        cluster.berth("table", "import", folder / f"{name}.parquet", f"tpch/{name}")
        database.read_parquet(str(folder / f"{name}.parquet")).create_view(name)
    yield database
    cluster.berth("locker", "delete", "tpch", "--force")


def test_q1_equals_duckdb(cluster, tpch):
    keys, where = "l_returnflag, l_linestatus", "l_shipdate <= DATE '1998-09-02'"
    totals = f"""sum(l_quantity), sum(l_extendedprice), sum({PRICE}), sum({PRICE} * (1 + l_tax)),
        avg(l_quantity), avg(l_extendedprice), avg(l_discount), count(*)"""
    ours = rows(scan(cluster, "tpch/lineitem", "--group-by", keys, "--total", totals, "--where", where))
    theirs = tpch.sql(f"SELECT {keys}, {totals} FROM lineitem WHERE {where} GROUP BY ALL ORDER BY ALL").fetchall()
    assert len(ours) == 4
    for our, their in zip(ours, theirs, strict=True):
        assert our[:6] + our[9:] == their[:6] + their[9:]
        assert our[6:9] == pytest.approx(their[6:9], rel=1e-15)


def test_q6_equals_duckdb(cluster, tpch):
    total = "sum(l_extendedprice * l_discount)"
    where = """l_shipdate >= DATE '1994-01-01' AND l_shipdate < DATE '1995-01-01'
        AND l_discount BETWEEN 0.06 - 0.01 AND 0.06 + 0.01 AND l_quantity < 24"""
    ours = rows(scan(cluster, "tpch/lineitem", "--total", total, "--where", where))
    assert ours == tpch.sql(f"SELECT {total} FROM lineitem WHERE {where}").fetchall()
    assert ours[0][0] > 0


def test_q14_with_the_join_here_equals_duckdb(cluster, tpch):
    where = "l_shipdate >= DATE '1995-09-01' AND l_shipdate < DATE '1995-10-01'"
    items = scan(cluster, "tpch/lineitem", "--columns", "l_partkey,l_extendedprice,l_discount", "--where", where)
    parts = scan(cluster, "tpch/part", "--columns", "p_partkey", "--where", "p_type >= 'PROMO' AND p_type < 'PROMP'")
    promoted = items.filter(pc.is_in(items["l_partkey"], parts["p_partkey"]))
    ours = tuple(sum(price * (1 - discount) for _, price, discount in rows(some)) for some in [promoted, items])
    theirs = tpch.sql(f"""SELECT sum(CASE WHEN p_type LIKE 'PROMO%' THEN {PRICE} ELSE 0 END), sum({PRICE})
        FROM lineitem, part WHERE l_partkey = p_partkey AND {where}""")
    assert [ours] == theirs.fetchall()
    assert 0 < ours[0] < ours[1]


EXTREMES = pa.table(
    {
        "bool": [True, False, None],
        "int8": pa.array([-128, 127, None], pa.int8()),
        "int64": [-(2**63), 2**63 - 1, None],
        "uint64": pa.array([0, 2**64 - 1, None], pa.uint64()),
        "float32": pa.array([0.1, -math.inf, None], pa.float32()),
        "float64": [math.nan, -0.0, 5e-324],
        "decimal": pa.array([Decimal("9" * 34 + ".9999"), Decimal("-0.0001"), None], pa.decimal128(38, 4)),
        "string": ["", '=007,"é"\r\n', None],
        "digits": ["007", "1", "2024-01-31"],
        "bytes": [b"", b"\x00\xff", None],
        "date": [date(1, 1, 1), date(9999, 12, 31), None],
        "time": [time(0), time(23, 59, 59, 999999), None],
        "timestamp": [datetime(1969, 12, 31, 23, 59, 59, 1, UTC), None, None],
        "null": [None, None, None],
    }
)


def same(table):
    """By their text, which tells NaN and the zeros apart as == does not."""
    return table.schema.types == EXTREMES.schema.types and repr(table.to_pydict()) == repr(EXTREMES.to_pydict())


def import_extremes(cluster, table):
    file = io.BytesIO()
    pq.write_table(EXTREMES, file)
    cluster.berth("table", "import", "-", table, stdin=file.getvalue())


@pytest.mark.parametrize("name", ["csv", "jsonl", "parquet", "arrow"])
def test_a_round_trip_keeps_every_value(cluster, bucket, name):
    import_extremes(cluster, f"{bucket}/t")
    exported = cluster.berth("table", "export", f"{bucket}/t", "-", "--format", name)
    if name == "parquet":
        assert same(pq.read_table(io.BytesIO(exported)))
    # Text has no types of its own, so it goes into an empty table that has them.
    empty = cluster.berth("table", "scan", f"{bucket}/t", "--limit", "0", "--format", "arrow")
    cluster.berth("table", "import", "-", f"{bucket}/again", stdin=empty)
    cluster.berth("table", "import", "-", f"{bucket}/again", "--append", stdin=exported)
    assert same(scan(cluster, f"{bucket}/again"))


def test_a_get_through_s3_is_an_arrow_stream(cluster, s3, bucket):
    import_extremes(cluster, f"{bucket}/t")
    answer = s3.get_object(Bucket=bucket, Key="t")
    assert answer["ContentType"] == "application/vnd.apache.arrow.stream"
    body = answer["Body"].read()
    table = pa.ipc.open_stream(body).read_all()
    table.validate(full=True)
    assert same(table)
    assert s3.get_object(Bucket=bucket, Key="t", Range="bytes=100-999")["Body"].read() == body[100:1000]
    s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/t")
    assert cluster.berth("get", f"{bucket}/copy", "-") == body


def test_a_copy_that_asks_for_encryption_does_not_flatten_a_table_in_place(cluster, s3, bucket):
    import_extremes(cluster, f"{bucket}/t")
    copy = {"Bucket": bucket, "Key": "t", "CopySource": f"{bucket}/t", "ServerSideEncryption": "AES256"}
    assert code_of(s3.copy_object, **copy) == "InvalidRequest"
    assert same(scan(cluster, f"{bucket}/t"))
