"""Makes and sends the forms with which a browser uploads."""

from wire import fetch

FORM_TYPE = {"Content-Type": "multipart/form-data; boundary=edge"}
CLOSE = b"\r\n--edge--\r\n"


def parts(fields):
    head = '--edge\r\nContent-Disposition: form-data; name="{}"\r\n\r\n{}\r\n'
    return "".join(head.format(name, value) for name, value in fields.items()).encode()


def opening(form, **changes):
    """A form's body up to its file's bytes."""
    file = '--edge\r\nContent-Disposition: form-data; name="file"; filename="C:\\me\\a b.txt"\r\n\r\n'
    return parts(form["fields"] | changes) + file.encode()


def post(form, data=b"new", headers=None, query="", **changes):
    return fetch(form["url"] + query, "POST", opening(form, **changes) + data + CLOSE, FORM_TYPE | (headers or {}))


def presign(client, bucket, key="k", fields=None, conditions=(), **more):
    """A form whose policy demands each of `fields`."""
    demanded = [{name: value} for name, value in (fields or {}).items()]
    return client.generate_presigned_post(bucket, key, fields, [*demanded, *conditions], **more)
