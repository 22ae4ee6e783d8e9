"""One `berth dev` for all tests, and a bucket for each."""

import itertools
import os

import pytest

from cluster import Cluster

numbers = itertools.count()


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    # No test may find the user's own keys, or any endpoint but this cluster's.
    for name in [name for name in os.environ if name.startswith(("AWS_", "RCLONE_", "RESTIC_"))]:
        del os.environ[name]
    os.environ.update(HOME=str(home), no_proxy="*", NO_PROXY="*")
    with Cluster(home) as running:
        os.environ.update(running.variables)
        yield running


@pytest.fixture(scope="session")
def s3(cluster):
    return cluster.client()


@pytest.fixture
def bucket(cluster, s3):
    name = f"bucket-{next(numbers)}"
    s3.create_bucket(Bucket=name)
    yield name
    cluster.berth("locker", "delete", name, "--force")
