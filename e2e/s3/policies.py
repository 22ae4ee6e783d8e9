"""Writes the documents of policies."""

import json


def statement(effect, who, actions, *paths, **elements):
    """`who` is None in a session's policy. A path is a bucket, or names in one."""
    principal = {} if who is None else {"Principal": {"AWS": who}}
    resources = [f"arn:aws:s3:::{path}" for path in paths]
    return {"Effect": effect, **principal, "Action": actions, "Resource": resources, **elements}


def allow(*arguments, **elements):
    return statement("Allow", *arguments, **elements)


def deny(*arguments, **elements):
    return statement("Deny", *arguments, **elements)


def document(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def set_policy(s3, bucket, *statements):
    s3.put_bucket_policy(Bucket=bucket, Policy=document(*statements))
