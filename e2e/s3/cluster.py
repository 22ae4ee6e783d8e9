"""A `berth dev` on free ports, and more gateways in front of it."""

import contextlib
import json
import os
import random
import shlex
import shutil
import socket
import subprocess
import time
from pathlib import Path

import boto3
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import ClientError

BERTH = os.environ["BERTH_BIN"]
MIB = 1 << 20


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)


def code_of(call, **arguments):
    """The S3 error code with which a call fails, or "ok"."""
    try:
        call(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return "ok"


def read(s3, bucket, key, **arguments):
    return s3.get_object(Bucket=bucket, Key=key, **arguments)["Body"].read()


def versions_of(s3, bucket, **arguments):
    """The key and the id of each version and delete marker, in the listing's order."""
    found = []
    # boto3 parts a page's markers from its versions, so each page has one entry.
    while True:
        page = s3.list_object_versions(Bucket=bucket, MaxKeys=1, **arguments)
        found += [(entry["Key"], entry["VersionId"]) for entry in page.get("Versions", page.get("DeleteMarkers", []))]
        if not page["IsTruncated"]:
            return found
        arguments |= {"KeyMarker": page["NextKeyMarker"], "VersionIdMarker": page["NextVersionIdMarker"]}


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def exports(text):
    return dict(word.split("=", 1) for word in shlex.split(text, comments=True) if "=" in word)


def role(name):
    return f"arn:aws:iam::000000000000:role/{name}"


def variables_of(answer):
    """The variables of the temporary key in an answer of STS."""
    names = {"ACCESS_KEY_ID": "AccessKeyId", "SECRET_ACCESS_KEY": "SecretAccessKey", "SESSION_TOKEN": "SessionToken"}
    return {f"{tool}_{name}": answer["Credentials"][names[name]] for tool in ("AWS", "BERTH") for name in names}


def peak_mib(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) // 1024


class Cluster:
    def __init__(self, home, **settings):
        self.home, self.dir = home, home / "berth"
        self.port = next(p for p in range(9000, 10000, 100) if not any(map(listens, range(p, p + 100))))
        settings = {"BERTH_DISK_SPEED": "200MB/s", "BERTH_CAPABILITY_TTL": "2s", **settings}
        command = [BERTH, "dev", "--dir", self.dir, "--port", str(self.port)]
        self.process = subprocess.Popen(command, env=os.environ | settings, stdout=subprocess.PIPE, text=True)
        assert "ready" in self.process.stdout.readline()
        self.variables = exports((self.dir / "env").read_text())
        self.url = self.variables["AWS_ENDPOINT_URL"]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()
        # Its disks take gigabytes, and pytest keeps the folders of its last runs.
        shutil.rmtree(self.dir)

    def berth(self, *arguments, stdin=b""):
        command = [BERTH, *map(str, arguments)]
        done = subprocess.run(command, env=os.environ | self.variables, input=stdin, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def client(self, key=None, url=None, verify=None, service="s3", **config):
        """boto3 with its default settings, but that it repeats no request."""
        key = key or self.variables
        return boto3.client(
            service,
            endpoint_url=url or self.url,
            aws_access_key_id=key["BERTH_ACCESS_KEY_ID"],
            aws_secret_access_key=key["BERTH_SECRET_ACCESS_KEY"],
            aws_session_token=key.get("BERTH_SESSION_TOKEN"),
            verify=verify,
            config=Config(retries={"total_max_attempts": 1}, max_pool_connections=64, **config),
        )

    def anonymous(self, **arguments):
        return self.client(signature_version=UNSIGNED, **arguments)

    def key(self, name, locker, *flags):
        return self.create_key(name, "--locker", locker, *flags)

    def create_key(self, name, *flags):
        return exports(self.berth("key", "create", name, *flags).decode())

    def assume(self, key, name, **arguments):
        """The variables of a temporary key, made from `key`, which has this name."""
        arguments = {"RoleArn": role(name), "RoleSessionName": "job"} | arguments
        # boto3 asks for 15 minutes at least, unless its checks are off.
        sts = self.client(key, service="sts", parameter_validation=False)
        return variables_of(sts.assume_role(**arguments))

    def audit(self, *flags):
        return json.loads(self.berth("audit", "--json", *flags))

    @contextlib.contextmanager
    def gateway(self, *flags):
        """A second one. Gives its port and process."""
        port = self.port + 2
        command = [BERTH, "s3-gateway", "--config", self.dir / "s3-gateway/config.yaml", *flags]
        with subprocess.Popen([*command, f"--listen=127.0.0.1:{port}", "--http-listen=127.0.0.1:0"]) as process:
            try:
                until(lambda: listens(port))
                yield port, process
            finally:
                process.kill()
