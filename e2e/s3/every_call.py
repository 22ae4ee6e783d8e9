"""Each call that the gateway serves, with arguments that succeed for a bucket's owner."""

import datetime

from cluster import MIB, code_of
from forms import post, presign

TAGS = {"TagSet": [{"Key": "a", "Value": "b"}]}
CORS = {"CORSRules": [{"AllowedOrigins": ["*"], "AllowedMethods": ["GET"]}]}
EXPIRE_ALL = {"Rules": [{"Status": "Enabled", "Filter": {"Prefix": "team/"}, "Expiration": {"Days": 1}}]}
ENCRYPT = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}
OWN_KEY = "team/own"


def post_object(client, Bucket, Key):
    code = post(presign(client, Bucket, Key)).code
    return "ok" if code == 204 else code


def delete_objects(client, Bucket, **entry):
    errors = []
    code = code_of(
        lambda: errors.extend(client.delete_objects(Bucket=Bucket, Delete={"Objects": [entry]}).get("Errors", []))
    )
    return errors[0]["Code"] if errors else code


def select(client, **arguments):
    """A GetObject through a function."""

    def name_the_function(request, **_):
        request.url += "?function=select&arg1=where%3D1%3E0"

    client.meta.events.register("before-sign.s3.GetObject", name_the_function)
    code = code_of(client.get_object, **arguments)
    client.meta.events.unregister("before-sign.s3.GetObject", name_the_function)
    return code


def outcome(client, name, arguments):
    """The error code of a call, or "ok". Its name is boto3's, and a remark may follow a space."""
    name = name.split()[0]
    special = {"post_object": post_object, "delete_objects": delete_objects, "select": select}.get(name)
    return special(client, **arguments) if special else code_of(getattr(client, name), **arguments)


def calls_under(s3, bucket, prefix):
    """Makes fresh objects, and gives the calls on names that start with `prefix`, in an order that works."""
    at, own = {"Bucket": bucket, "Key": f"{prefix}k"}, {"Bucket": bucket, "Key": OWN_KEY}
    first, second = (at | {"VersionId": s3.put_object(**at, Body=b"1\n")["VersionId"]} for _ in range(2))
    s3.put_object(**at, Body=b"12\n")
    s3.put_object(**own, Body=b"own")
    upload = at | {"UploadId": s3.create_multipart_upload(**at)["UploadId"]}
    part = {"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=b"x")["ETag"]}
    own_upload = own | {"UploadId": s3.create_multipart_upload(**own)["UploadId"], "PartNumber": 1}
    held = {"Bucket": bucket, "Key": f"{prefix}held"}
    tomorrow = datetime.datetime.now(datetime.UTC) + datetime.timedelta(days=1)
    s3.put_object(**held, ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=tomorrow)
    longer = {"Mode": "GOVERNANCE", "RetainUntilDate": tomorrow + datetime.timedelta(days=1)}
    listed = {"Bucket": bucket, "Prefix": prefix}
    return {
        "get_object": at,
        "get_object of a version": first,
        "head_object": at,
        "head_object of a version": first,
        "select": at,
        "get_object_attributes": at | {"ObjectAttributes": ["ETag"]},
        "get_object_tagging": at,
        "get_object_acl": at,
        "put_object_acl": at | {"ACL": "authenticated-read"},
        "put_object_acl that is private": at | {"ACL": "private"},
        "put_object_tagging": at | {"Tagging": TAGS},
        "put_object_tagging of a version": first | {"Tagging": TAGS},
        "delete_object_tagging": at,
        "get_object_retention": held,
        "put_object_retention": held | {"Retention": longer},
        "get_object_legal_hold": held,
        "put_object_legal_hold": held | {"LegalHold": {"Status": "ON"}},
        "list_objects": listed,
        "list_objects_v2": listed | {"Delimiter": "/"},
        "list_object_versions": listed,
        "list_multipart_uploads": listed,
        "list_parts": upload,
        "copy_object from it": own | {"CopySource": at},
        "copy_object from a version": own | {"CopySource": first},
        "copy_object through the gateway": own | {"CopySource": at, "ChecksumAlgorithm": "SHA1"},
        "copy_object onto it": at | {"CopySource": own},
        "copy_object onto itself": at | {"CopySource": at, "MetadataDirective": "REPLACE"},
        "upload_part_copy from it": own_upload | {"CopySource": at},
        "upload_part_copy from a version": own_upload | {"CopySource": first},
        "upload_part_copy onto it": upload | {"PartNumber": 2, "CopySource": own},
        "upload_part": upload | {"PartNumber": 3, "Body": bytes(MIB)},
        "complete_multipart_upload": upload | {"MultipartUpload": {"Parts": [part]}},
        "create_multipart_upload": at,
        "abort_multipart_upload": at | {"UploadId": s3.create_multipart_upload(**at)["UploadId"]},
        "post_object": at,
        "put_object that is large": at | {"Body": bytes(MIB), "ServerSideEncryption": "AES256"},
        "put_object": at | {"Body": b"new", "Tagging": "a=b"},
        "put_object that appends": at | {"Body": b"more", "WriteOffsetBytes": 3},
        "rename_object from it": own | {"RenameSource": f"{bucket}/{at['Key']}"},
        "rename_object onto it": at | {"RenameSource": f"{bucket}/{OWN_KEY}"},
        "delete_object of a version": first,
        "delete_objects of a version": second,
        "delete_object": at,
        "delete_objects": at,
    }


def calls_on(bucket, policy):
    """The calls on a whole bucket, in an order that works. They end by taking its policy away."""
    at = {"Bucket": bucket}
    return {
        "list_buckets": {},
        "create_bucket": at,
        "head_bucket": at,
        "get_bucket_location": at,
        "get_bucket_logging": at,
        "list_objects": at,
        "list_objects_v2": at,
        "list_objects_v2 with a marker": at | {"Prefix": "team", "StartAfter": "team/"},
        "list_object_versions": at,
        "list_multipart_uploads": at,
        "put_bucket_tagging": at | {"Tagging": TAGS},
        "get_bucket_tagging": at,
        "delete_bucket_tagging": at,
        "put_bucket_cors": at | {"CORSConfiguration": CORS},
        "get_bucket_cors": at,
        "delete_bucket_cors": at,
        "put_bucket_lifecycle_configuration": at | {"LifecycleConfiguration": EXPIRE_ALL},
        "get_bucket_lifecycle_configuration": at,
        "delete_bucket_lifecycle": at,
        "put_bucket_versioning": at | {"VersioningConfiguration": {"Status": "Enabled"}},
        "get_bucket_versioning": at,
        "put_object_lock_configuration": at | {"ObjectLockConfiguration": {"ObjectLockEnabled": "Enabled"}},
        "get_object_lock_configuration": at,
        "put_bucket_encryption": at | {"ServerSideEncryptionConfiguration": ENCRYPT},
        "get_bucket_encryption": at,
        "delete_bucket_encryption": at,
        "put_bucket_acl": at | {"ACL": "public-read"},
        "get_bucket_acl": at,
        "put_bucket_acl that is private": at | {"ACL": "private"},
        "put_public_access_block": at | {"PublicAccessBlockConfiguration": {"BlockPublicAcls": True}},
        "get_public_access_block": at,
        "delete_public_access_block": at,
        "delete_bucket": at,
        "put_bucket_policy": at | {"Policy": policy},
        "get_bucket_policy": at,
        "get_bucket_policy_status": at,
        "delete_bucket_policy": at,
    }
