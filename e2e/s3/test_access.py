"""One table of principals against every call that the gateway serves."""

import json
import re
from pathlib import Path

import pytest
from botocore import xform_name

from cluster import code_of, until
from every_call import calls_on, calls_under, outcome
from policies import allow, deny, document

BUCKET = "table"
INSIDE, OUTSIDE = "team/in/", "team-b/"
OWNERS = ["owner", "owner's session"]
# Each of these is held to team/, in a way of its own.
TEAMS = ["prefix key", "prefix key's session", "session policy", "allowed by policy", "denied by policy"]
STRANGERS = {
    "other tenant": "NoSuchBucket",
    "anonymous": "AccessDenied",
    "expired": "InvalidAccessKeyId",
    "revoked": "InvalidAccessKeyId",
    "expired session": "ExpiredToken",
    "revoked key's session": "InvalidToken",
}
OF_A_TENANT = {"list_buckets": "ok", "create_bucket": "BucketAlreadyExists"}
# An answer to HEAD has no body to hold a code.
STATUSES = {"NoSuchBucket": "404", "ExpiredToken": "400", "InvalidToken": "400"}

# Any right in a bucket allows the first calls. Any grant allows the others, which change nothing.
PRESENCE = ["head_bucket", "get_bucket_location", "get_bucket_logging"]
OF_ANY_GRANT = [
    "create_bucket",
    "get_bucket_versioning",
    "get_object_lock_configuration",
    "get_bucket_acl",
    "put_bucket_acl that is private",
    "get_public_access_block",
    "get_bucket_policy_status",
]

IN_TEAM = {"StringLike": {"s3:prefix": "team/*"}}
NOT_IN_TEAM = {"StringNotLike": {"s3:prefix": "team/*"}}


def team_only(who):
    return allow(who, "s3:*", f"{BUCKET}/team/*"), allow(who, "s3:List*", BUCKET, Condition=IN_TEAM)


POLICY = document(
    *team_only("table-guest"),
    deny("table-denied", "s3:*", f"{BUCKET}/{OUTSIDE}*"),
    deny("table-denied", "s3:*", BUCKET, Condition=NOT_IN_TEAM),
)


@pytest.fixture(scope="module")
def principals(cluster):
    """Makes the bucket, whose locked objects keep it until the cluster ends, and gives a client for each."""
    grants = {"team": f"{BUCKET}/team/"} | dict.fromkeys(["denied", "expired", "revoked"], BUCKET)
    keys = {name: cluster.create_key(f"table-{name}", "--create-lockers=1") for name in ("owner", "other", "guest")}
    owner = cluster.client(keys["owner"])
    owner.create_bucket(Bucket=BUCKET)
    cluster.berth("locker", "update", BUCKET, "--object-lock")
    cluster.berth("function", "attach", "select", BUCKET, "--on", "read", "--arg", "where=1>5")
    keys |= {name: cluster.create_key(f"table-{name}", f"--grant={where}:all") for name, where in grants.items()}

    def session(name, **arguments):
        return cluster.client(cluster.assume(keys[name], f"table-{name}", **arguments))

    clients = {
        "owner": owner,
        "owner's session": session("owner"),
        "prefix key": cluster.client(keys["team"]),
        "prefix key's session": session("team", Policy=document(allow(None, "s3:*", "*"))),
        "session policy": session("owner", Policy=document(*team_only(None))),
        "allowed by policy": cluster.client(keys["guest"]),
        "denied by policy": cluster.client(keys["denied"]),
        "other tenant": cluster.client(keys["other"]),
        "anonymous": cluster.anonymous(),
        "expired": cluster.client(keys["expired"]),
        "revoked": cluster.client(keys["revoked"]),
        "expired session": session("owner", DurationSeconds=1),
        "revoked key's session": session("revoked"),
    }
    # The gateway has seen these work before they end.
    for name in "expired", "revoked", "revoked key's session":
        clients[name].head_bucket(Bucket=BUCKET)
    cluster.berth("key", "update", "table-expired", "--expires=1s")
    cluster.berth("key", "revoke", "table-revoked")
    for name in "expired", "expired session", "revoked key's session":
        until(lambda name=name: code_of(clients[name].list_buckets) == STRANGERS[name])
    return clients


@pytest.fixture(autouse=True)
def policy(s3, principals):
    s3.put_bucket_policy(Bucket=BUCKET, Policy=POLICY)
    # The ACLs that other tests have set must let no stranger in.
    s3.put_public_access_block(Bucket=BUCKET, PublicAccessBlockConfiguration={"IgnorePublicAcls": True})


def check(client, calls, usual, exceptions=None):
    """Makes the calls, each of which must end as `usual` does, or as `exceptions` has it."""
    found = {}
    for name, arguments in calls.items():
        wanted = (exceptions or {}).get(name, usual)
        if name.startswith("head_") and wanted != "ok":
            wanted = STATUSES.get(wanted, "403")
        if (code := outcome(client, name, arguments)) != wanted:
            found[name] = f"{code}, not {wanted}"
    assert not found, json.dumps(found, indent=0)


def contents(s3):
    versions, uploads = s3.list_object_versions(Bucket=BUCKET), s3.list_multipart_uploads(Bucket=BUCKET)
    return versions["Versions"], versions.get("DeleteMarkers"), uploads["Uploads"]


def test_the_table_has_every_call_of_the_gateway(s3):
    source = (Path(__file__).parents[2] / "s3-gateway/src/routing/call.rs").read_text()
    served = {xform_name(name) for name in re.findall(r"^    (\w+),$", source, re.MULTILINE)}
    tried = {name.split()[0] for name in [*calls_under(s3, BUCKET, INSIDE), *calls_on(BUCKET, POLICY)]}
    # The gateway has one call for all settings that are not built, of which logging is one.
    assert served - {"get_bucket_setting"} == tried - {"get_bucket_logging", "select"}


@pytest.mark.parametrize("who, prefix", [*[(who, OUTSIDE) for who in OWNERS], *[(who, INSIDE) for who in TEAMS]])
def test_a_principal_makes_every_call_on_its_own_names(s3, principals, who, prefix):
    check(principals[who], calls_under(s3, BUCKET, prefix), "ok")


@pytest.mark.parametrize("who", [*TEAMS, *STRANGERS])
def test_a_principal_makes_no_call_on_other_names(s3, principals, who):
    calls = calls_under(s3, BUCKET, OUTSIDE)
    before = contents(s3)
    check(principals[who], calls, STRANGERS.get(who, "AccessDenied"))
    assert contents(s3) == before


@pytest.mark.parametrize("who", OWNERS)
def test_an_owner_makes_every_call_on_the_bucket(s3, principals, who):
    s3.put_object(Bucket=BUCKET, Key="k")
    check(principals[who], calls_on(BUCKET, POLICY), "ok", {"delete_bucket": "BucketNotEmpty"})


@pytest.mark.parametrize("who", TEAMS)
def test_a_team_changes_nothing_of_the_bucket_and_lists_only_its_own(principals, who):
    allowed = dict.fromkeys(PRESENCE, "ok")
    if who.startswith("prefix key"):
        allowed |= dict.fromkeys(OF_ANY_GRANT, "ok")
        allowed["get_bucket_encryption"] = "ServerSideEncryptionConfigurationNotFoundError"
    if who != "session policy":
        allowed["list_buckets"] = "ok"
    if who == "allowed by policy":
        allowed["create_bucket"] = "BucketAlreadyExists"
    check(principals[who], calls_on(BUCKET, POLICY), "AccessDenied", allowed)


@pytest.mark.parametrize("who", STRANGERS)
def test_a_stranger_makes_no_call_on_the_bucket(principals, who):
    check(principals[who], calls_on(BUCKET, POLICY), STRANGERS[who], OF_A_TENANT if who == "other tenant" else {})


def test_a_tenant_lists_only_the_buckets_in_which_it_has_a_grant(principals):
    for who, names in ("prefix key", [BUCKET]), ("owner's session", [BUCKET]), ("other tenant", []):
        assert [found["Name"] for found in principals[who].list_buckets()["Buckets"]] == names


@pytest.mark.parametrize("who", ["anonymous", "other tenant"])
def test_a_public_bucket_lets_strangers_only_read_and_list_what_is_current(cluster, s3, principals, who):
    reads = ["get_object", "head_object", "get_object_attributes", "list_objects", "list_objects_v2"]
    allowed = dict.fromkeys([*reads, *PRESENCE, "list_objects_v2 with a marker"], "ok")
    allowed |= OF_A_TENANT if who == "other tenant" else {}
    cluster.berth("locker", "update", BUCKET, "--public")
    try:
        check(principals[who], calls_under(s3, BUCKET, OUTSIDE), "AccessDenied", allowed)
        check(principals[who], calls_on(BUCKET, POLICY), "AccessDenied", allowed)
    finally:
        cluster.berth("locker", "update", BUCKET, "--private")
