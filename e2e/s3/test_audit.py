"""What requests through S3 leave in the audit log."""

import json
from urllib.parse import parse_qs, urlsplit

from cluster import code_of, until
from policies import deny, set_policy
from wire import fetch


def event(cluster, bucket, **wanted):
    """Waits for the event in the bucket that has these fields, and makes sure that it is the only one."""

    def found():
        return [each for each in cluster.audit("--locker", bucket) if each.items() >= wanted.items()]

    until(found)
    [only] = found()
    return only


def log_text(cluster):
    return "".join(path.read_text() for path in cluster.dir.glob("*/audit.log"))


def test_the_log_tells_who_deleted_an_object(cluster, versioned, tenant):
    session = cluster.client(cluster.assume(tenant, versioned))
    session.put_object(Bucket=versioned, Key="k")
    answer = session.delete_object(Bucket=versioned, Key="k")
    wanted = {"key": versioned, "session": "job", "address": "127.0.0.1", "name": "k", "result": "ok"}
    wanted |= {"version": answer["VersionId"], "request_id": answer["ResponseMetadata"]["RequestId"]}
    assert event(cluster, versioned, action="DeleteObject").items() >= wanted.items()


def test_each_name_of_a_batch_has_its_own_event(cluster, s3, bucket, tenant):
    results = {"a": "ok", "kept": "AccessDenied", 'b"}\n{"key":"forged': "ok"}
    for key in results:
        s3.put_object(Bucket=bucket, Key=key)
    set_policy(s3, bucket, deny("*", "s3:DeleteObject", f"{bucket}/kept"))
    cluster.client(tenant).delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in results]})
    for key, result in results.items():
        found = event(cluster, bucket, s3_call="DeleteObjects", name=key)
        assert (found["key"], found["address"], found["result"]) == (bucket, "127.0.0.1", result)
    until(lambda: "forged" in log_text(cluster))
    assert "forged" not in {json.loads(line)["key"] for line in log_text(cluster).split("\n")[:-1]}


def test_refusals_are_logged_and_no_secret_is(cluster, bucket, tenant):
    at, secret = {"Bucket": bucket, "Key": "k"}, tenant["AWS_SECRET_ACCESS_KEY"]
    temporary = cluster.assume(tenant, bucket)
    url = cluster.client(temporary, signature_version="s3v4").generate_presigned_url("put_object", at)
    assert fetch(url, "PUT", b"x").status == 200
    assert fetch(url, "DELETE").code == "SignatureDoesNotMatch"
    assert code_of(cluster.client(tenant | {"BERTH_ACCESS_KEY_ID": secret}).put_object, **at) == "InvalidAccessKeyId"
    assert fetch(f"{cluster.url}/{bucket}/k").code == fetch(f"{cluster.url}/{bucket}?prefix=p/").code == "AccessDenied"

    for wanted in [
        {"action": "DeleteObject", "key": "(unknown)", "detail": f"claimed to be {bucket}", "name": "k"},
        {"action": "PutObject", "key": "(unknown)", "result": "InvalidAccessKeyId"},
        {"action": "GetObject", "key": "(anonymous)", "result": "AccessDenied", "name": "k"},
        {"action": "ListObjects", "key": "(anonymous)", "result": "AccessDenied", "name": "p/"},
    ]:
        last = event(cluster, bucket, address="127.0.0.1", **wanted)
    until(lambda: last["request_id"] in log_text(cluster))
    text = log_text(cluster) + json.dumps(cluster.audit())
    signature = parse_qs(urlsplit(url).query)["X-Amz-Signature"][0]
    for hidden in secret, signature, temporary["AWS_SECRET_ACCESS_KEY"], temporary["AWS_SESSION_TOKEN"]:
        assert hidden not in text


def test_an_anonymous_write_is_logged_with_the_address_that_a_proxy_tells(cluster, bucket):
    with cluster.gateway("--trusted-proxy=127.0.0.1/32") as (port, _):
        until(lambda: fetch(f"http://127.0.0.1:{port}/readyz").status == 200)
        reply = fetch(f"http://127.0.0.1:{port}/{bucket}/k", "DELETE", headers={"X-Forwarded-For": "192.0.2.7"})
        found = event(cluster, bucket, request_id=reply.headers["x-amz-request-id"])
    assert (found["key"], found["address"], found["result"]) == ("(anonymous)", "192.0.2.7", "AccessDenied")


def test_reads_are_logged_only_where_that_is_asked_for(cluster, s3, bucket):
    for key in "before", "after":
        s3.put_object(Bucket=bucket, Key=key, Body=b"x")
    s3.get_object(Bucket=bucket, Key="before")
    cluster.berth("locker", "update", bucket, "--audit-reads")
    s3.get_object(Bucket=bucket, Key="after")
    assert event(cluster, bucket, action="GetObject")["name"] == "after"
