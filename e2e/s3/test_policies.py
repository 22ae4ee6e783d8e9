"""Bucket policies: their principals, wildcards and conditions, and the documents that are refused."""

import json

import pytest
from botocore.exceptions import ClientError

from cluster import MIB, code_of, read
from forms import post, presign
from policies import allow, deny, document, set_policy
from wire import fetch


@pytest.fixture
def guest(cluster, bucket):
    """A client whose key has the bucket's name, and no grant in it."""
    return cluster.client(cluster.create_key(bucket, "--create-lockers=1"))


def readable(client, bucket, keys):
    return [key for key in keys if code_of(client.get_object, Bucket=bucket, Key=key) == "ok"]


def test_a_policy_reads_back_as_it_was_written_by_both_sides(cluster, s3, bucket):
    text = json.dumps(json.loads(document(deny("*", "s3:DeleteObject", f"{bucket}/*", Sid="é"))), indent=3)
    s3.put_bucket_policy(Bucket=bucket, Policy=text)
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == text
    assert json.loads(cluster.berth("policy", "get", bucket)) == json.loads(text)
    s3.delete_bucket_policy(Bucket=bucket)
    assert code_of(s3.get_bucket_policy, Bucket=bucket) == "NoSuchBucketPolicy"


def test_wildcards_choose_the_names_and_a_deny_wins(s3, bucket, guest):
    keys = ["logs/1.txt", "logs/12.txt", "a/b/c.png", "a/secret.png", "*", "x"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    paths = [f"{bucket}/{pattern}" for pattern in ("logs/?.txt", "*.png", "${*}")]
    set_policy(s3, bucket, allow(bucket, "s3:Get*", *paths), deny("*", "s3:*Object", f"{bucket}/*secret*"))
    assert readable(guest, bucket, keys) == ["logs/1.txt", "a/b/c.png", "*"]
    assert code_of(guest.put_object, Bucket=bucket, Key="new.png") == "AccessDenied"


def test_a_principal_is_a_key_by_its_name_or_an_arn(cluster, s3, bucket, guest):
    s3.put_object(Bucket=bucket, Key="k")
    other = cluster.client(cluster.create_key(f"{bucket}-other", "--create-lockers=1"))
    for who in bucket, [f"arn:aws:iam::123456789012:user/{bucket}"], f"arn:aws:iam::000000000000:role/{bucket}":
        set_policy(s3, bucket, allow(who, "s3:GetObject", f"{bucket}/k"))
        assert [readable(client, bucket, "k") for client in (guest, other, cluster.anonymous())] == [["k"], [], []]
    all_but_guest = deny(None, "s3:GetObject", f"{bucket}/*", NotPrincipal={"AWS": bucket})
    set_policy(s3, bucket, allow("*", "s3:GetObject", f"{bucket}/*"), all_but_guest)
    assert [readable(client, bucket, "k") for client in (guest, other, s3)] == [["k"], [], []]


def test_the_admin_can_take_away_a_policy_that_shuts_out_all(cluster, s3, bucket, tenant):
    owner = cluster.client(tenant)
    set_policy(owner, bucket, deny("*", "s3:*", bucket, f"{bucket}/*"))
    assert code_of(owner.delete_bucket_policy, Bucket=bucket) == "AccessDenied"
    assert code_of(s3.put_object, Bucket=bucket, Key="k") == "AccessDenied"
    s3.delete_bucket_policy(Bucket=bucket)
    owner.put_object(Bucket=bucket, Key="k")


@pytest.mark.parametrize("size", [3, MIB], ids=["cached", "large"])
def test_a_changed_policy_binds_the_next_request(cluster, s3, bucket, guest, size):
    at = {"Bucket": bucket, "Key": "k"}
    allowed = allow(bucket, ["s3:GetObject", "s3:PutObject"], f"{bucket}/*")
    url = guest.generate_presigned_url("get_object", at)
    for change in [
        lambda: set_policy(s3, bucket, allowed, deny(bucket, "s3:*", f"{bucket}/k")),
        lambda: set_policy(s3, bucket, allow(bucket, "s3:ListBucket", bucket)),
    ]:
        set_policy(s3, bucket, allowed)
        guest.put_object(**at, Body=bytes(size))
        assert read(guest, bucket, "k") == fetch(url).body == bytes(size)
        change()
        assert code_of(guest.get_object, **at) == fetch(url).code == "AccessDenied"
        assert code_of(guest.put_object, **at, Body=bytes(size)) == "AccessDenied"


def test_a_listing_is_held_to_its_prefix_and_delimiter(s3, bucket, guest):
    condition = {"StringEquals": {"s3:prefix": ["", "home/"], "s3:delimiter": "/"}}
    within = {"StringLike": {"s3:prefix": "home/me/*"}}
    set_policy(s3, bucket, *[allow(bucket, "s3:ListBucket", bucket, Condition=each) for each in (condition, within)])
    for arguments, code in [
        ({"Delimiter": "/"}, "ok"),
        ({"Prefix": "home/", "Delimiter": "/"}, "ok"),
        ({"Prefix": "home/me/deep"}, "ok"),
        ({"Prefix": "home/"}, "AccessDenied"),
        ({"Prefix": "home/you/", "Delimiter": "/"}, "AccessDenied"),
    ]:
        assert code_of(guest.list_objects_v2, Bucket=bucket, **arguments) == code, arguments


def test_the_sender_is_the_connections_unless_that_is_a_trusted_proxy(cluster, s3, bucket):
    conditions = {
        "local": {"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}},
        "office": {"IpAddress": {"aws:SourceIp": ["192.0.2.0/24", "2001:db8::/32"]}},
        "secure": {"Bool": {"aws:SecureTransport": "true"}},
    }
    for key in conditions:
        s3.put_object(Bucket=bucket, Key=key)
    statements = [allow("*", "s3:GetObject", f"{bucket}/{key}", Condition=own) for key, own in conditions.items()]
    set_policy(s3, bucket, *statements)

    def served(url, **forwarded):
        headers = {f"X-Forwarded-{name}": value for name, value in forwarded.items()}
        return [key for key in conditions if fetch(f"{url}/{bucket}/{key}", headers=headers).status == 200]

    assert served(cluster.url) == served(cluster.url, For="192.0.2.7", Proto="https") == ["local"]
    with cluster.gateway("--trusted-proxy=127.0.0.1/32,198.51.100.0/24") as (port, _):
        url = f"http://127.0.0.1:{port}"
        assert served(url) == ["local"]
        assert served(url, For="192.0.2.7", Proto="https") == ["office", "secure"]
        assert served(url, For="2001:db8::1, 198.51.100.1", Proto="http, https") == ["office"]
        # The client has made up the list's first address.
        assert served(url, For="192.0.2.7, 203.0.113.9") == []
        assert fetch(f"{url}/{bucket}/local", headers={"X-Forwarded-For": "nobody"}).code == "InvalidArgument"


def test_an_objects_tags_decide_who_reads_it(s3, bucket, guest):
    for key, tags in ("a", "shared=yes"), ("b", "shared=no"), ("c", ""):
        s3.put_object(Bucket=bucket, Key=key, Tagging=tags)
    shared = {"StringEquals": {"s3:ExistingObjectTag/shared": "yes"}}
    set_policy(s3, bucket, allow(bucket, "s3:GetObject", f"{bucket}/*", Condition=shared))
    assert readable(guest, bucket, "abc") == ["a"]
    assert "TagCount" not in guest.get_object(Bucket=bucket, Key="a")
    s3.delete_object_tagging(Bucket=bucket, Key="a")
    assert readable(guest, bucket, "abc") == []


@pytest.mark.parametrize(
    "condition, asked",
    [
        ({"StringNotEquals": {"s3:RequestObjectTag/team": "a"}}, {"Tagging": "team=a"}),
        ({"Null": {"s3:x-amz-server-side-encryption": "true"}}, {"ServerSideEncryption": "AES256"}),
    ],
    ids=["tag", "encryption"],
)
def test_a_policy_can_demand_something_of_every_write(s3, bucket, condition, asked):
    s3.put_object(Bucket=bucket, Key="old")
    set_policy(s3, bucket, deny("*", "s3:PutObject", f"{bucket}/*", Condition=condition))
    at = {"Bucket": bucket, "Key": "k"}
    copy = at | {"CopySource": f"{bucket}/old", "TaggingDirective": "REPLACE"}
    for call, arguments in (s3.put_object, at | {"Body": bytes(MIB)}), (s3.copy_object, copy):
        assert (code_of(call, **arguments), code_of(call, **arguments, **asked)) == ("AccessDenied", "ok")
    assert code_of(s3.create_multipart_upload, **at) == post(presign(s3, bucket)).code == "AccessDenied"
    at["UploadId"] = s3.create_multipart_upload(**at, **asked)["UploadId"]
    part = {"PartNumber": 1, "ETag": s3.upload_part(**at, PartNumber=1, Body=b"part")["ETag"]}
    s3.complete_multipart_upload(**at, MultipartUpload={"Parts": [part]})


def test_a_policy_that_would_not_be_enforced_is_refused_with_its_cause(s3, bucket):
    good = allow("*", "s3:GetObject", f"{bucket}/*")
    set_policy(s3, bucket, good)
    changes = {
        "Effect must be": {"Effect": "allow"},
        '"s3:GetObjekt" is not supported': {"Action": "s3:GetObjekt"},
        "allowed to everyone": {"Action": "s3:PutObject"},
        "no action applies": {"Action": "s3:ListBucket"},
        '"arn:aws:s3:::other/*" is not': {"Resource": "arn:aws:s3:::other/*"},
        "variable": {"Resource": f"arn:aws:s3:::{bucket}/${{aws:username}}"},
        "no key has that name": {"Principal": {"AWS": "nobody"}},
        "one element AWS": {"Principal": {"Service": "s3.amazonaws.com"}},
        '"aws:Referer" is not supported': {"Condition": {"StringLike": {"aws:Referer": "*"}}},
        '"DateLessThan" is not supported': {"Condition": {"DateLessThan": {"s3:prefix": "1"}}},
        "is no address": {"Condition": {"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}},
        '"Conditions" is not supported': {"Conditions": {}},
        "bytes in a policy": {"Sid": "x" * 21_000},
    }
    texts = {cause: document(good | change) for cause, change in changes.items()}
    texts |= {
        "JSON": "{",
        "no Statement": "{}",
        "twice": document(good).replace('"Effect"', '"Effect": "Deny", "Effect"'),
    }
    for cause, text in texts.items():
        with pytest.raises(ClientError) as refusal:
            s3.put_bucket_policy(Bucket=bucket, Policy=text)
        error = refusal.value.response["Error"]
        assert error["Code"] == "MalformedPolicy" and cause in error["Message"], error
    assert s3.get_bucket_policy(Bucket=bucket)["Policy"] == document(good)
