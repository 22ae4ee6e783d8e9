# A dataset that keeps its old versions for 30 days and takes a snapshot each hour, one state of it
# that is pinned by name, and a writable branch of that state. None of them copies any bytes.
apiVersion: berth.dev/v1alpha1
kind: Locker
metadata:
  name: images
spec:
  versioning: Enabled
  lifecycle:
    - id: tidy
      noncurrentExpiration: {days: 30}
      expiredDeleteMarkers: true
      abortUploads: {days: 7}
  snapshotSchedule: {every: 1h, keep: 24}
---
apiVersion: berth.dev/v1alpha1
kind: LockerSnapshot
metadata:
  name: run-17
spec:
  locker: images
---
apiVersion: berth.dev/v1alpha1
kind: Locker
metadata:
  name: relabelled
spec:
  source: {snapshot: run-17}
  deletionPolicy: Delete
