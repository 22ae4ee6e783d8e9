# The defaults suit three schedulable nodes and a default StorageClass. For one node, add
# values-one-node.yaml. docs/kubernetes.md is the manual.

image:
  # No image is published: build one, as the README shows.
  repository: localhost/berth
  tag: dev
  pullPolicy: IfNotPresent
  pullSecrets: []

# Replaces the release's name in the names of all objects.
fullnameOverride: ""
clusterDomain: cluster.local
# The user and group of every container that needs no more.
runAsUser: 65532
log:
  level: info
  format: text # or json

# The replicas of a Locker that names none.
defaultReplicas: 3
# The scheme of erasure coding, such as 4+2, of a new locker that names neither replicas nor a scheme.
# If empty, or none, it gets defaultReplicas. A scheme needs format version 2.
defaultErasure: ""
# The requests a second that all reservations together may ask of the leading metadata server.
# With null, the servers use their own default.
reservableIops: null

upgrade:
  # Has the operator run `berth upgrade finish` once every pod is new. Until that is run, the cluster
  # works as the older release did and can be rolled back; after it there is no way back.
  autoFinish: false

keys:
  # A Secret with cluster-secret and admin-secret, of 16 characters or more. Without it, the
  # operator makes RELEASE-keys once.
  existingSecret: ""

encryption:
  # A Secret whose key master-keys has the master keys of encrypted lockers, one a line and the
  # newest last. Without it, the master key follows from the cluster's secret.
  existingSecret: ""

audit:
  # Where the leading metadata server writes the audit log's lines of JSON: stdout or none.
  log: stdout
  # How much of the metadata the history for `berth audit` may take, or 0 for none.
  history: 32Mi

tls:
  enabled: true
  # A Secret with tls.crt (for the DNS name berth.internal), tls.key and ca.crt. Without it or an
  # issuer, the operator keeps a CA in RELEASE-ca, and issues and renews RELEASE-tls.
  existingSecret: ""
  certManager:
    # An issuer that fills in ca.crt, such as {kind: Issuer, name: my-ca}.
    issuerRef: {}

functions:
  allowUnsigned: false
  # Public keys in PEM, by name, whose signed code may run.
  trustedKeys: {}
  # The memory of all functions on an osd-node, such as 1Gi. If empty, it is the pod's memory limit
  # less what the node and its disks need.
  budget: ""
  # A run's wall time, such as 2m, but for its waits for input and for its reader. If empty, 60s.
  wallTime: ""

metadata:
  # 1, 3 or 5. docs/operations.md tells how to change it on a running cluster.
  replicas: 3
  # "required" keeps the members on distinct nodes, and "preferred" tries to.
  antiAffinity: required
  storage:
    size: 10Gi
    # Empty for the default StorageClass.
    className: ""
    # With no StorageClass: a directory, and one node's name for each member.
    hostPath:
      path: /var/lib/berth/metadata
      nodes: []
  disruptionBudget: true
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 2Gi}
  # More flags of `berth metadata-server`.
  extraArgs: []
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

osd:
  # One DaemonSet each. A disk is {directory, size} for a preallocated file in a host's directory,
  # or {device} for a whole block device, which makes the group's pods privileged. A disk may have a
  # tier (nvme, ssd, hdd). A group may also have a zone, tolerations, resources and extraArgs.
  # With several groups, the operator restarts their pods after a change, one at a time.
  groups:
    - name: default
      nodeSelector: {}
      disks:
        - {directory: /var/lib/berth/disk, size: 5Gi, tier: ssd}
  # An init container, root with CHOWN alone, gives each directory to runAsUser.
  ownDirectories: true
  # The runtime's seccomp profile forbids io_uring, so disks use threads. This lifts the profile.
  ioUring: false
  # How long a restarted pod must be ready before the next one restarts.
  minReadySeconds: 5
  # Holds back evictions while no more osd-nodes than this are ready; 0 for no budget.
  minAvailable: 2
  resources:
    requests: {cpu: 100m, memory: 256Mi}
    limits: {memory: 2Gi}
  # More flags of `berth osd-node`.
  extraArgs: []
  podAnnotations: {}
  tolerations: []
  priorityClassName: ""

s3:
  enabled: true
  replicas: 2
  # AWS_ENDPOINT_URL in Lockers' Secrets. Empty for the Service's own address.
  url: ""
  # Names under which BUCKET.NAME addresses a bucket. Paths always do.
  domains: []
  # A Secret with tls.crt and tls.key, with which the gateway itself serves HTTPS.
  tlsSecret: ""
  service: {type: ClusterIP, annotations: {}}
  # It routes *.HOST too if the host is among the domains.
  ingress: {enabled: false, host: "", className: "", tlsSecret: "", annotations: {}}
  # The addresses or networks of the proxies, such as an ingress controller, whose X-Forwarded-For and
  # X-Forwarded-Proto are believed. Whoever is in them can claim any address.
  trustedProxies: []
  # Takes this cluster's service account tokens with this audience, for Lockers' serviceAccounts.
  serviceAccountTokens: {enabled: true, audience: berth}
  # More issuers of tokens, by name. Each has a url, and may have an audience (berth by default), a
  # caConfigMap with ca.crt in place of the public authorities, and a keysUrl on another host.
  oidcIssuers: {}
  resources:
    requests: {cpu: 50m, memory: 128Mi}
    limits: {memory: 2Gi}
  # All the memory that a gateway may take, such as 1Gi. Empty for its container's limit.
  memory: ""
  # More flags of `berth s3-gateway`.
  extraArgs: []
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

operator:
  # One leads, and the others stand by.
  replicas: 1
  # The only namespaces whose Lockers it serves and whose Secrets it may touch, beside its own.
  # Empty for all.
  namespaces: []
  # How often usage is refreshed, and changes made by hand are undone.
  resync: 20s
  resources:
    requests: {cpu: 20m, memory: 64Mi}
    limits: {memory: 512Mi}
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""

# A server answers this from its first moment, however long its recovery takes.
livenessProbe:
  periodSeconds: 10
  timeoutSeconds: 10
  failureThreshold: 6

networkPolicy:
  enabled: false
  # Who may reach the data ports, beside Berth's own pods; and who the metrics.
  clients: [{namespaceSelector: {}}]
  monitoring: [{namespaceSelector: {}}]

monitoring:
  # These two need the Prometheus operator's CRDs, and the labels that it selects by.
  podMonitor: {enabled: false, interval: 15s, labels: {}}
  prometheusRule: {enabled: false, labels: {}}
  # A ConfigMap that Grafana's sidecar finds by its label.
  dashboards: {enabled: true, labels: {grafana_dashboard: "1"}}
