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
    os.environ.update(HOME=str(home), no_proxy="*", NO_PROXY="*", AWS_EC2_METADATA_DISABLED="true")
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


@pytest.fixture
def versioned(s3, bucket):
    """The bucket, with versioning enabled."""
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    return bucket


@pytest.fixture
def locked(s3):
    """A bucket with object lock. It may be impossible to delete, so it stays until the cluster ends."""
    name = f"locked-{next(numbers)}"
    s3.create_bucket(Bucket=name, ObjectLockEnabledForBucket=True)
    return name


@pytest.fixture
def tenant(cluster, bucket):
    """The variables of a key to the bucket alone."""
    return cluster.key(bucket, bucket)
