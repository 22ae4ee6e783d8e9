"""Lifecycle rules: their XML, the headers that tell of them, and what they do."""

import datetime
import json
from email.utils import parsedate_to_datetime

import pytest

from cluster import Cluster, code_of, noise, read, until
from tools import mc_alias, run
from wire import Signed

DATE = datetime.datetime(2100, 1, 31, tzinfo=datetime.UTC)
DAY = datetime.timedelta(days=1)
TAGS = [{"Key": "z<&>", "Value": "é"}, {"Key": "a", "Value": ""}]
MINIMUM = "TransitionDefaultMinimumObjectSize"


def rule(name="r", **fields):
    return {"ID": name, "Status": "Enabled", **({} if "Prefix" in fields else {"Filter": {}}), **fields}


def put_rules(s3, bucket, *rules, **arguments):
    configuration = {"Rules": list(rules)}
    return s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration=configuration, **arguments)


def rules_of(s3, bucket):
    return s3.get_bucket_lifecycle_configuration(Bucket=bucket)["Rules"]


def midnight_after(time, days):
    return (time + (days + 1) * DAY).replace(hour=0, minute=0, second=0, microsecond=0)


@pytest.fixture(scope="module")
def hurried(tmp_path_factory, cluster):
    """A cluster whose day is a second, and whose disks are of the tier of ONEZONE_IA."""
    home = tmp_path_factory.mktemp("hurried")
    with Cluster(home, BERTH_LIFECYCLE_DAY="1s", BERTH_TIER="hdd") as running:
        yield running


def test_each_way_to_write_a_rule_reads_back_as_it_was_sent(s3, bucket):
    """Terraform waits until it does, element by element."""
    filters = [
        {},
        {"Prefix": ""},
        {"Prefix": "logs/ <&>"},
        {"Tag": TAGS[1]},
        {"ObjectSizeGreaterThan": 0},
        {"ObjectSizeLessThan": 5},
        {"And": {"Prefix": "a"}},
        {"And": {"Tags": TAGS}},
        {"And": {"Prefix": "", "Tags": TAGS, "ObjectSizeGreaterThan": 1, "ObjectSizeLessThan": 1 << 40}},
    ]
    rules = [rule(f"filter {n}", Filter=one, Expiration={"Days": 9}) for n, one in enumerate(filters)]
    rules += [
        rule("old", Prefix="a/", Expiration={"Date": DATE}),
        rule("old and empty", Prefix="", Expiration={"ExpiredObjectDeleteMarker": True}, Status="Disabled"),
        rule(
            'é "<&>',
            Expiration={"ExpiredObjectDeleteMarker": False},
            NoncurrentVersionExpiration={"NoncurrentDays": 3, "NewerNoncurrentVersions": 100},
            AbortIncompleteMultipartUpload={"DaysAfterInitiation": 2},
        ),
    ]
    assert put_rules(s3, bucket, *rules)[MINIMUM] == "all_storage_classes_128K"
    got = s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    assert (got["Rules"], got[MINIMUM]) == (rules, "all_storage_classes_128K")

    put_rules(s3, bucket, rules[0], **{MINIMUM: "varies_by_storage_class"})
    got = s3.get_bucket_lifecycle_configuration(Bucket=bucket)
    assert (got["Rules"], got[MINIMUM]) == (rules[:1], "varies_by_storage_class")
    for _ in range(2):
        s3.delete_bucket_lifecycle(Bucket=bucket)
        assert code_of(s3.get_bucket_lifecycle_configuration, Bucket=bucket) == "NoSuchLifecycleConfiguration"


def test_a_rule_that_cannot_be_obeyed_is_refused_and_the_old_rules_stay(s3, bucket):
    kept = rule("kept", Expiration={"Days": 1})
    put_rules(s3, bucket, kept)
    start, days = "<Status>Enabled</Status><Filter/>", "<Expiration><Days>1</Days></Expiration>"
    move = start + "<Transition><Days>1</Days><StorageClass>{}</StorageClass></Transition>"
    expire = start + "<Expiration>{}</Expiration>"
    where = "<Status>Enabled</Status><Filter>{}</Filter>" + days
    for code, contents in {
        "MalformedXML": [
            "<Status>Enabled</Status>" + days,
            "<Status>enabled</Status><Filter/>" + days,
            start + "<Prefix>a</Prefix>" + days,
            start + days + "<DelMarkerExpiration><Days>1</Days></DelMarkerExpiration>",
            start + "<NoncurrentVersionExpiration/>",
            start + "<AbortIncompleteMultipartUpload/>",
            where.format("<Prefix>a</Prefix><ObjectSizeLessThan>1</ObjectSizeLessThan>"),
            where.format("<Suffix>a</Suffix>"),
            expire.format(""),
            expire.format("<Days>1</Days><Date>2100-01-01T00:00:00Z</Date>"),
            expire.format("<Days>1</Days><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker>"),
            expire.format("<Days>1</Days><ExpiredObjectAllVersions>true</ExpiredObjectAllVersions>"),
            expire.format("<Days>2147483648</Days>"),
            move.format("TAPE"),
        ],
        "InvalidArgument": [
            start,
            f"<ID>{'i' * 256}</ID>" + start + days,
            "</Rule><Rule>".join(["<ID>twice</ID>" + start + days] * 2),
            where.format("<ObjectSizeLessThan>-1</ObjectSizeLessThan>"),
            expire.format("<Days>0</Days>"),
            expire.format("<Days>-1</Days>"),
            expire.format("<Date>2100-01-01T00:00:01Z</Date>"),
            expire.format("<Date>1969-01-01T00:00:00Z</Date>"),
            move.format("ONEZONE_IA"),  # This cluster has no disk of that tier.
        ],
        "NotImplemented": [move.format("GLACIER"), move.format("DEEP_ARCHIVE")],
    }.items():
        for content in contents:
            body = f"<LifecycleConfiguration><Rule>{content}</Rule></LifecycleConfiguration>"
            assert Signed("PUT", f"/{bucket}?lifecycle").send(body.encode()).code == code, content
    assert Signed("PUT", f"/{bucket}?lifecycle").send(b"<LifecycleConfiguration/>").code == "MalformedXML"
    assert code_of(lambda: put_rules(s3, bucket, kept, **{MINIMUM: "none"})) == "InvalidArgument"
    assert rules_of(s3, bucket) == [kept]

    many = [rule(f"{n:0255}", Filter={"Prefix": f"{n:0200}"}, Expiration={"Days": 1}) for n in range(1001)]
    assert code_of(lambda: put_rules(s3, bucket, *many)) == "InvalidArgument"
    put_rules(s3, bucket, *many[:1000])
    assert rules_of(s3, bucket) == many[:1000]


def test_a_key_that_cannot_delete_cannot_have_a_rule_do_so(cluster, bucket):
    limited = cluster.client(cluster.key(bucket, bucket, "--allow", "read,write,get-attr,set-attr"))
    assert code_of(lambda: put_rules(limited, bucket, rule(Expiration={"Days": 1}))) == "AccessDenied"
    assert code_of(limited.get_bucket_lifecycle_configuration, Bucket=bucket) == "NoSuchLifecycleConfiguration"


def test_answers_say_when_an_object_expires_and_an_upload_is_aborted(s3, bucket):
    name = 'a "b"\r\né'
    abort = {"DaysAfterInitiation": 2}
    put_rules(
        s3,
        bucket,
        rule(name, Prefix="logs/", Expiration={"Days": 3}, AbortIncompleteMultipartUpload=abort),
        rule("dated", Prefix="dated", Expiration={"Date": DATE}),
    )
    at = {"Bucket": bucket, "Key": "logs/a"}

    def check(answer):
        due = midnight_after(s3.head_object(**at)["LastModified"], 3)
        expected = f'expiry-date="{due:%a, %d %b %Y %T} GMT", rule-id="a%20%22b%22%0D%0A%C3%A9"'
        assert answer["Expiration"] == expected

    assert "Expiration" not in s3.put_object(Bucket=bucket, Key="other", Body=b"x")
    assert "31 Jan 2100 00:00:00 GMT" in s3.put_object(Bucket=bucket, Key="dated")["Expiration"]
    check(s3.put_object(**at, Body=b"x"))
    check(s3.head_object(**at))
    check(s3.get_object(**at))
    check(s3.copy_object(**at, CopySource=f"{bucket}/other"))

    upload = s3.create_multipart_upload(**at)
    due = midnight_after(s3.list_multipart_uploads(Bucket=bucket)["Uploads"][0]["Initiated"], 2)
    parts = s3.list_parts(**at, UploadId=upload["UploadId"])
    for answer in [upload, parts]:
        assert parsedate_to_datetime(answer["ResponseMetadata"]["HTTPHeaders"]["x-amz-abort-date"]) == due
        assert answer["AbortRuleId"] == 'a "b"%0D%0A%C3%A9'
    part = s3.upload_part(**at, UploadId=upload["UploadId"], PartNumber=1, Body=b"x")
    listed = {"Parts": [{"PartNumber": 1, "ETag": part["ETag"]}]}
    check(s3.complete_multipart_upload(**at, UploadId=upload["UploadId"], MultipartUpload=listed))
    assert "AbortDate" not in s3.create_multipart_upload(Bucket=bucket, Key="other")


def test_rules_expire_abort_and_move_what_they_match_and_nothing_else(hurried):
    s3, bucket, data = hurried.client(), "ageing", noise(200_000)
    s3.create_bucket(Bucket=bucket)
    for key, tags in [("tmp/a", "kind=scratch"), ("tmp/b", "kind=kept"), ("cold/large", ""), ("warm", "kind=scratch")]:
        s3.put_object(Bucket=bucket, Key=key, Body=data, Tagging=tags)
    s3.put_object(Bucket=bucket, Key="cold/a-small-one", Body=b"x")
    for key in ["tmp/upload", "upload"]:
        s3.create_multipart_upload(Bucket=bucket, Key=key)
    scratch = {"And": {"Prefix": "tmp/", "Tags": [{"Key": "kind", "Value": "scratch"}]}}
    rules = [
        rule("scratch", Filter=scratch, Expiration={"Days": 1}),
        rule("uploads", Filter={"Prefix": "tmp/"}, AbortIncompleteMultipartUpload={"DaysAfterInitiation": 1}),
        rule(
            "cold",
            Filter={"Prefix": "cold/"},
            Transitions=[{"Days": 0, "StorageClass": "ONEZONE_IA"}],
            NoncurrentVersionTransitions=[{"NoncurrentDays": 1, "StorageClass": "GLACIER_IR"}],
        ),
    ]
    put_rules(s3, bucket, *rules)
    assert rules_of(s3, bucket) == rules

    def classes():
        return {item["Key"]: item["StorageClass"] for item in s3.list_objects_v2(Bucket=bucket)["Contents"]}

    left = dict.fromkeys(["cold/a-small-one", "tmp/b", "warm"], "STANDARD") | {"cold/large": "ONEZONE_IA"}
    until(lambda: classes() == left)
    until(lambda: [item["Key"] for item in s3.list_multipart_uploads(Bucket=bucket)["Uploads"]] == ["upload"])
    for call in [s3.head_object, s3.get_object]:
        assert call(Bucket=bucket, Key="cold/large")["StorageClass"] == "ONEZONE_IA"
    assert read(s3, bucket, "cold/large") == data


def test_mc_and_the_aws_cli_edit_each_others_rules(cluster, s3, bucket, tenant):
    tenant |= mc_alias(cluster, tenant)

    def mc(command, *flags):
        return run("mc", "ilm", "rule", command, *flags, f"berth/{bucket}", **tenant)

    def aws(call, *flags):
        return run("aws", "s3api", call, "--bucket", bucket, *flags, **tenant)

    first = rule("first", Filter={"Prefix": "logs/"}, Expiration={"Days": 30})
    aws("put-bucket-lifecycle-configuration", "--lifecycle-configuration", json.dumps({"Rules": [first]}))
    mc("add", "--noncurrent-expire-days", "7", "--expire-delete-marker")
    mc("add", "--prefix", "tmp/", "--tags", "a=1&b=2", "--size-gt", "1KiB", "--expire-days", "2")
    assert "logs/" in mc("ls")
    rules = json.loads(aws("get-bucket-lifecycle-configuration"))["Rules"]
    assert rules[0] == first
    assert rules[1]["NoncurrentVersionExpiration"] == {"NoncurrentDays": 7}
    assert rules[2]["Filter"]["And"]["ObjectSizeGreaterThan"] == 1024
    s3.put_object(Bucket=bucket, Key="logs/a")
    assert "lifecycle-rule-id: first" in run("mc", "stat", f"berth/{bucket}/logs/a", **tenant)
    mc("rm", "--all", "--force")
    assert code_of(s3.get_bucket_lifecycle_configuration, Bucket=bucket) == "NoSuchLifecycleConfiguration"
