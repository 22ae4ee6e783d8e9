"""An OIDC issuer on loopback, which signs any token that it is asked for."""

import base64
import hmac
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa


def encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


class SigningKey:
    def __init__(self, name):
        self.name, self.private = name, rsa.generate_private_key(65537, 2048)

    def published(self):
        modulus = self.private.public_key().public_numbers().n.to_bytes(256, "big")
        return {"kty": "RSA", "use": "sig", "alg": "RS256", "kid": self.name, "n": encode(modulus), "e": "AQAB"}

    def sign(self, algorithm, text):
        """HS256 has the public key as its secret, as a forger's would."""
        if algorithm == "HS256":
            form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
            return hmac.digest(self.private.public_key().public_bytes(*form), text, "sha256")
        digest = {"RS256": hashes.SHA256(), "RS512": hashes.SHA512()}.get(algorithm)
        return self.private.sign(text, padding.PKCS1v15(), digest) if digest else b""


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        issuer = self.server
        documents = {
            "/.well-known/openid-configuration": {"issuer": issuer.url, "jwks_uri": f"{issuer.url}/keys"},
            "/keys": {"keys": [issuer.key.published()]},
        }
        self.send_response(200 if self.path in documents else 404)
        self.end_headers()
        self.wfile.write(json.dumps(documents.get(self.path)).encode())


class Issuer(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.key = f"http://127.0.0.1:{self.server_port}", SigningKey("first")
        threading.Thread(target=self.serve_forever).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def token(self, algorithm="RS256", key=None, **changes):
        """A claim that is changed to None is left out."""
        key, now = key or self.key, int(time.time())
        claims = {"iss": self.url, "sub": "apps:web", "aud": ["berth"], "nbf": now, "exp": now + 600} | changes
        parts = {"alg": algorithm, "kid": key.name}, {name: it for name, it in claims.items() if it is not None}
        text = ".".join(encode(json.dumps(part).encode()) for part in parts)
        return f"{text}.{encode(key.sign(algorithm, text.encode()))}"
