# For kind, minikube and other clusters of one node. Nothing is replicated.
defaultReplicas: 1
metadata:
  replicas: 1
  storage: {size: 1Gi}
osd:
  minAvailable: 0
  groups:
    - name: default
      disks:
        - {directory: /var/lib/berth/disk, size: 2Gi}
s3:
  replicas: 1
