// AWS's JavaScript SDK, given the usual variables and a bucket.

import assert from "node:assert/strict";
import { Readable } from "node:stream";

import { GetObjectCommand, PutObjectCommand, S3 } from "@aws-sdk/client-s3";
import { Upload } from "@aws-sdk/lib-storage";
import { createPresignedPost } from "@aws-sdk/s3-presigned-post";
import { getSignedUrl } from "@aws-sdk/s3-request-presigner";

const Bucket = process.argv[2];
const s3 = new S3({ forcePathStyle: true, maxAttempts: 1 });

async function read(Key) {
  const { Body } = await s3.getObject({ Bucket, Key });
  return Buffer.from(await Body.transformToByteArray());
}

const large = Buffer.alloc(11 << 20, "berth");
const params = { Bucket, Key: "a b/large", Body: Readable.from([large]), StorageClass: "STANDARD_IA" };
const { Location } = await new Upload({ client: s3, params }).done();
assert.ok(Location.startsWith(`${process.env.AWS_ENDPOINT_URL}/${Bucket}/a`), Location);
assert.ok(large.equals(await read(params.Key)));
assert.equal((await s3.listObjectsV2({ Bucket })).Contents[0].StorageClass, "STANDARD_IA");

await s3.putObject({ Bucket, Key: "streamed", Body: Readable.from([Buffer.from("abc")]), ContentLength: 3 });
assert.equal(String(await read("streamed")), "abc");
const again = s3.putObject({ Bucket, Key: "streamed", Body: "x", IfNoneMatch: "*" });
await assert.rejects(again, { name: "PreconditionFailed", Condition: "If-None-Match" });
await assert.rejects(read("absent"), { name: "NoSuchKey", Key: "absent" });
await assert.rejects(s3.getBucketPolicy({ Bucket }), { name: "NoSuchBucketPolicy" });

const at = { Bucket, Key: "presigned" };
const put = await fetch(await getSignedUrl(s3, new PutObjectCommand(at)), { method: "PUT", body: "by URL" });
assert.equal(put.status, 200);
const got = await fetch(await getSignedUrl(s3, new GetObjectCommand(at)));
assert.equal(await got.text(), "by URL");

const { url, fields } = await createPresignedPost(s3, { Bucket, Key: "in/${filename}" });
const form = new FormData();
Object.entries(fields).forEach(([name, value]) => form.append(name, value));
form.append("file", new Blob([large]), "café.bin");
form.append("submit", "Upload");
assert.equal((await fetch(url, { method: "POST", body: form })).status, 204);
assert.ok(large.equals(await read("in/café.bin")));

const Objects = [params.Key, "streamed", "presigned", "in/café.bin"].map((Key) => ({ Key }));
assert.equal((await s3.deleteObjects({ Bucket, Delete: { Objects } })).Deleted.length, 4);
