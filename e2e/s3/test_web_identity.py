"""Temporary keys for the tokens of an OIDC issuer."""

import sys
import time

import pytest

from cluster import code_of, read, role, until, variables_of
from issuer import Issuer, SigningKey
from policies import allow, document
from tools import run


@pytest.fixture(scope="module")
def issuer():
    with Issuer() as running:
        yield running


@pytest.fixture(scope="module")
def url(cluster, issuer):
    """A gateway that trusts the issuer as `ci`, as `staff` for another audience, and one that has no keys."""
    issuers = f"ci={issuer.url};staff={issuer.url},audience=people;gone={issuer.url}/gone"
    with cluster.gateway(f"--oidc-issuer={issuers}") as (port, _):
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def exchange(cluster, url, bucket):
    """Makes a key that trusts some identities, and gives the call that asks for a session of it."""
    cluster.key(bucket, bucket, "--identity=ci:apps:web", "--identity=ci:jobs:*")
    sts, usual = cluster.anonymous(url=url, service="sts"), {"RoleArn": role(bucket), "RoleSessionName": "pod"}
    return lambda token, **more: sts.assume_role_with_web_identity(WebIdentityToken=token, **usual | more)


def test_boto3_needs_only_a_role_and_a_tokens_file(s3, bucket, issuer, url, exchange, tmp_path):
    (tmp_path / "token").write_text(issuer.token() + "\n")
    script = f"import boto3; boto3.client('s3').put_object(Bucket='{bucket}', Key='k', Body=b'from a pod')"
    variables = (
        f"AWS_ENDPOINT_URL={url}",
        f"AWS_ROLE_ARN={role(bucket)}",
        f"AWS_WEB_IDENTITY_TOKEN_FILE={tmp_path}/token",
    )
    run("env", "-i", f"HOME={tmp_path}", "AWS_EC2_METADATA_DISABLED=true", *variables, sys.executable, "-c", script)
    assert read(s3, bucket, "k") == b"from a pod"


def test_a_session_works_at_any_gateway_while_its_identity_is_trusted(cluster, bucket, issuer, exchange):
    policy = document(allow(None, "s3:PutObject", f"{bucket}/a"))
    answer = exchange(issuer.token(sub="jobs:nightly", aud="berth"), Policy=policy)
    assert (answer["SubjectFromWebIdentityToken"], answer["Provider"]) == ("jobs:nightly", "ci")
    session = cluster.client(variables_of(answer))
    assert [code_of(session.put_object, Bucket=bucket, Key=key) for key in "ab"] == ["ok", "AccessDenied"]
    cluster.berth("key", "update", bucket, "--no-identities")
    assert code_of(session.put_object, Bucket=bucket, Key="a") == "InvalidAccessKeyId"


def test_a_token_that_is_wrong_in_any_way_is_refused(issuer, exchange):
    now = int(time.time())
    for changes, code in [
        ({}, "ok"),
        ({"iss": f"{issuer.url}/other"}, "InvalidIdentityToken"),
        ({"iss": f"{issuer.url}/gone"}, "IDPCommunicationError"),
        ({"aud": "other"}, "InvalidIdentityToken"),
        *[({claim: None}, "InvalidIdentityToken") for claim in ("iss", "aud", "sub", "exp")],
        *[({"algorithm": name}, "InvalidIdentityToken") for name in ("none", "HS256", "RS512")],
        ({"key": SigningKey(issuer.key.name)}, "InvalidIdentityToken"),
        ({"nbf": now + 300}, "InvalidIdentityToken"),
        ({"nbf": "tomorrow"}, "InvalidIdentityToken"),
        ({"nbf": now - 600, "exp": now - 60}, "ExpiredTokenException"),
        ({"sub": "apps:web2"}, "AccessDenied"),
        # This one is good, as the identity staff:apps:web.
        ({"aud": "people"}, "AccessDenied"),
    ]:
        assert code_of(exchange, token=issuer.token(**changes)) == code, changes


def test_a_token_gets_no_role_that_does_not_trust_it(cluster, bucket, issuer, exchange):
    cluster.key(f"{bucket}-other", bucket)
    for name in f"{bucket}-other", "nobody", "admin", "(admin)", "":
        assert code_of(exchange, token=issuer.token(), RoleArn=role(name)) == "AccessDenied", name
    assert code_of(exchange, token=issuer.token(), RoleArn="arn:aws:iam::000000000000:root") == "ValidationError"
    wanted = {"name": f"{bucket}-other", "result": "AccessDenied", "detail": "for the identity ci:apps:web"}
    until(lambda: any(event.items() >= wanted.items() for event in cluster.audit("--key=(unknown)")))


def test_a_gateway_trusts_no_issuer_unless_it_is_told_to(cluster, bucket, issuer, exchange):
    call = cluster.anonymous(service="sts").assume_role_with_web_identity
    arguments = {"RoleArn": role(bucket), "RoleSessionName": "pod", "WebIdentityToken": issuer.token()}
    assert code_of(call, **arguments) == "InvalidIdentityToken"


def test_the_issuers_keys_rotate(issuer, exchange):
    old = issuer.token()
    exchange(old)
    issuer.key = SigningKey("second")
    exchange(issuer.token())
    assert code_of(exchange, token=old) == "InvalidIdentityToken"
