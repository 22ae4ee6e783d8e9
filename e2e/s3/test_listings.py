import itertools
from concurrent.futures import ThreadPoolExecutor

import pytest

from cluster import code_of, read
from wire import Signed

ODD = ["a", "a/", "a//b", "a/b", "/a", "a+b", "a b", " a ", "100%", "%2F", "a?b=c", "a#b", "a&<b>'\"", "a\\b"]
ODD += ["./a", "a/../b", "..", "tab\t", "line\n", "return\r", "é", "e\u0301", "日本/語", "\U0001f600", "x" * 1024]
CONTROL = ["\x01", "a\x00b", "\x7f"]
PAGINATORS = {"list_objects": "Contents", "list_objects_v2": "Contents", "list_object_versions": "Versions"}


def listed(s3, call, size=1000, **arguments):
    found = []
    for page in s3.get_paginator(call).paginate(**arguments, PaginationConfig={"PageSize": size}):
        names = [item["Key"] for item in page.get(PAGINATORS[call], [])]
        names += [item["Prefix"] for item in page.get("CommonPrefixes", [])]
        assert len(names) == size or not page["IsTruncated"]
        found += sorted(names)
    return found


def test_odd_keys_stay_apart_in_paths_listings_copies_and_deletes(s3, bucket):
    keys = sorted(ODD + CONTROL)
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())
    for call, size in itertools.product(PAGINATORS, [1, 1000]):
        assert listed(s3, call, size, Bucket=bucket) == keys
    assert b"<Key>return&#xd;</Key>" in Signed("GET", f"/{bucket}").send().body
    for key in keys:
        s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
        assert read(s3, bucket, key) == read(s3, bucket, "copy") == key.encode()
    done = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in ODD]})
    assert [item["Key"] for item in done["Deleted"]] == ODD
    assert listed(s3, "list_objects_v2", Bucket=bucket) == sorted([*CONTROL, "copy"])
    referred = b"<Delete><Object><Key>&#x1;</Key></Object><Object><Key>&#x1F600;&#60;</Key></Object></Delete>"
    assert "<Key>\U0001f600&lt;</Key>" in Signed("POST", f"/{bucket}?delete").send(referred).body.decode()
    assert code_of(s3.head_object, Bucket=bucket, Key="\x01") == "404"


@pytest.mark.parametrize("call, marker", [*zip(PAGINATORS, ["Marker", "StartAfter", "KeyMarker"], strict=True)])
def test_delimiters_with_markers(s3, bucket, call, marker):
    keys = ["a", "a+/1", "a/", "a//b", "a/b/1", "a/b/2", "a/c", "a0", "b--c--d", "b/1", "c"]
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key)
    cases = itertools.product(["", "a", "a/"], ["/", "--"], ["", "a/", "a/b/1", "z"], [1, 3])
    for prefix, delimiter, after, size in cases:
        parts = [key[len(prefix) :].partition(delimiter) for key in keys if key.startswith(prefix)]
        wanted = sorted(name for name in {prefix + head + cut for head, cut, _ in parts} if name > after)
        asked = {"Bucket": bucket, "Prefix": prefix, "Delimiter": delimiter, marker: after}
        assert listed(s3, call, size, **asked) == wanted, asked


def test_a_page_holds_none_to_a_thousand(s3, bucket):
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda n: Signed("PUT", f"/{bucket}/{n:04}").send(), range(1001)))
    for asked, count, more in (0, 0, False), (5000, 1000, True):
        page = s3.list_objects_v2(Bucket=bucket, MaxKeys=asked)
        assert (page["KeyCount"], page["IsTruncated"]) == (count, more)
    for bad in {"MaxKeys": -1}, {"ContinuationToken": "?"}, {"EncodingType": "hex"}:
        assert code_of(s3.list_objects_v2, Bucket=bucket, **bad) == "InvalidArgument"


def test_an_unversioned_bucket_has_null_versions(s3, bucket):
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    [version] = s3.list_object_versions(Bucket=bucket)["Versions"]
    assert (version["VersionId"], version["IsLatest"]) == ("null", True)
    assert version["LastModified"] == s3.head_object(Bucket=bucket, Key="k", VersionId="null")["LastModified"]
    assert code_of(s3.delete_object, Bucket=bucket, Key="k", VersionId="7") == "InvalidArgument"
    s3.delete_object(Bucket=bucket, Key="k", VersionId="null")
    assert "Versions" not in s3.list_object_versions(Bucket=bucket)
