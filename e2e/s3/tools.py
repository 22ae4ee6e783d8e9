"""Runs other people's programs against the cluster."""

import os
import subprocess
from pathlib import Path

CLIENTS = Path(os.environ["BERTH_S3_CLIENTS"])


def run(*command, **variables):
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def mc_alias(cluster, key):
    """The variables that give `mc` the alias `berth`."""
    secrets = f"{key['AWS_ACCESS_KEY_ID']}:{key['AWS_SECRET_ACCESS_KEY']}"
    return {"MC_HOST_berth": cluster.url.replace("//", f"//{secrets}@")}


def rclone_remote(cluster, key):
    """The variables that give rclone the remote `berth`."""
    settings = {"TYPE": "s3", "PROVIDER": "Other", "ENV_AUTH": "true", "ENDPOINT": cluster.url}
    return key | {f"RCLONE_CONFIG_BERTH_{name}": value for name, value in settings.items()}
