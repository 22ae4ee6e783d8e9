"""Requests that no SDK would send, signed by botocore."""

import base64
import hashlib
import http.client
import os
import re
import zlib
from urllib.parse import urlsplit

from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials

UNSIGNED = "UNSIGNED-PAYLOAD"
SIGNED_CHUNKS = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD"
UNSIGNED_CHUNKS = "STREAMING-UNSIGNED-PAYLOAD-TRAILER"


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def crc32(data):
    return base64.b64encode(zlib.crc32(data).to_bytes(4, "big")).decode()


class Signer(S3SigV4Auth):
    def payload(self, request):
        return request.context["payload"]


class Signed:
    def __init__(self, method, path, headers=None, payload=UNSIGNED, url=None, region="us-east-1"):
        self.method, self.path, self.url = method, path, url or os.environ["AWS_ENDPOINT_URL"]
        key = Credentials(os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"])
        self.signer = Signer(key, "s3", region)
        self.request = AWSRequest(method, self.url + path, headers or {})
        self.request.context["payload"] = payload
        self.signer.add_auth(self.request)
        self.headers = {"Host": urlsplit(self.url).netloc, **dict(self.request.headers.items())}

    def start(self, length, url=None, **more):
        """Sends the head, with `more` unsigned."""
        connection = http.client.HTTPConnection(urlsplit(url or self.url).netloc, timeout=60)
        connection.putrequest(self.method, self.path, skip_host=True, skip_accept_encoding=True)
        for name, value in (self.headers | {"Content-Length": length} | more).items():
            connection.putheader(name, value)
        connection.endheaders()
        return connection

    def send(self, body=b"", **more):
        connection = self.start(len(body), **more)
        connection.send(body)
        return Reply(connection)

    def chunks(self, parts, trailer=None):
        """The signed aws-chunked form of `parts`."""
        previous, body = self.headers["Authorization"][-64:], b""

        def sign(kind, *hashes):
            lines = [f"AWS4-HMAC-SHA256-{kind}", self.request.context["timestamp"]]
            lines += [self.signer.credential_scope(self.request), previous, *hashes]
            return self.signer.signature("\n".join(lines), self.request)

        for part in [*parts, b""]:
            previous = sign("PAYLOAD", sha256(b""), sha256(part))
            body += f"{len(part):x};chunk-signature={previous}\r\n".encode() + (part + b"\r\n" if part else b"")
        if trailer:
            signature = sign("TRAILER", sha256(f"{trailer}\n".encode()))
            body += f"{trailer}\r\nx-amz-trailer-signature:{signature}\r\n".encode()
        return body + b"\r\n"


class Reply:
    def __init__(self, connection):
        response = connection.getresponse()
        self.status, self.headers, self.body = response.status, response.headers, response.read()
        connection.close()
        found = re.search(rb"<Error><Code>(\w+)<", self.body)
        self.code = found[1].decode() if found else self.status


def fetch(url, method="GET", body=None, headers=None):
    """With no signature but any in the URL."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.netloc, timeout=60)
    connection.request(method, url.split(parts.netloc, 1)[1], body, headers or {})
    return Reply(connection)
