"""s3fs, given the usual variables and a bucket."""

import sys

import s3fs

bucket = sys.argv[1]
files = s3fs.S3FileSystem()
large = b"berth" * (3 << 20)

with files.open(f"{bucket}/folder/large", "wb", block_size=5 << 20) as file:
    file.write(large)
files.touch(f"{bucket}/folder/empty")
assert files.cat(f"{bucket}/folder/large") == large
assert files.cat_file(f"{bucket}/folder/large", start=-5) == b"berth"
assert files.cat(f"{bucket}/folder/empty") == b""
assert files.ls(f"{bucket}/folder") == [f"{bucket}/folder/empty", f"{bucket}/folder/large"]

try:
    files.pipe_file(f"{bucket}/folder/empty", b"new", mode="create")
except FileExistsError:
    pass
else:
    raise AssertionError("an exclusive write replaced a file")

files.mv(f"{bucket}/folder/large", f"{bucket}/moved")
files.rm(f"{bucket}/folder", recursive=True)
assert files.find(bucket) == [f"{bucket}/moved"]
