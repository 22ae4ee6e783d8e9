# A locker whose 100 MiB checkpoints each end within 30 s, whatever other lockers do.
# The Secret `checkpoints` gets a key to it.
apiVersion: berth.dev/v1alpha1
kind: Locker
metadata:
  name: checkpoints
spec:
  quota: 1Gi
  reservation:
    size: 100Mi
    deadline: 30s
