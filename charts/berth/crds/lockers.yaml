# Generated from operator/src/resource: BERTH_REGENERATE=1 cargo test --workspace generated
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lockers.berth.dev
spec:
  group: berth.dev
  names:
    categories:
    - berth
    kind: Locker
    plural: lockers
    singular: locker
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .status.objects
      name: Objects
      type: integer
    - jsonPath: .status.reserved
      name: Reserved
      type: string
    - jsonPath: .status.secretName
      name: Secret
      priority: 1
      type: string
    - jsonPath: .status.versioning
      name: Versioning
      priority: 1
      type: string
    - jsonPath: .status.snapshots
      name: Snapshots
      priority: 1
      type: integer
    - jsonPath: .status.erasure
      name: Erasure
      priority: 1
      type: string
    - jsonPath: .status.raw
      name: Raw
      priority: 1
      type: string
    - jsonPath: .status.converting
      name: Converting
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A private namespace of objects in Berth, and a Secret with a key to it alone.
        properties:
          spec:
            default: {}
            description: What the locker is to be.
            properties:
              auditReads:
                description: Whether the audit log has its reads too. An audit that the admin began cannot be ended here.
                nullable: true
                type: boolean
              coldErasure:
                description: |-
                  The scheme of the objects that a lifecycle transition has moved, or none to store them as the
                  others are. Left out, it stays as it is.
                maxLength: 64
                nullable: true
                pattern: ^(none|[1-9][0-9]?[+][1-9][0-9]?)$
                type: string
                x-kubernetes-validations:
                - message: 'write none, or the data and the parity shards as K+M, such as 4+2: at least one of each, and at most 16 in all'
                  rule: self == 'none' || (self.matches('^(none|[1-9][0-9]?[+][1-9][0-9]?)$') && int(self.split('+')[0]) + int(self.split('+')[1]) <= 16)
              defaultRetention:
                description: The retention that each new version gets. Left out, one that S3 or the CLI set stays.
                nullable: true
                properties:
                  days:
                    description: How long a version is kept from its write.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: days must be from 1 to 36525
                      rule: self >= 1 && self <= 36525
                  mode:
                    description: The admin can end a retention in Governance mode early. Nobody can in Compliance mode.
                    enum:
                    - Governance
                    - Compliance
                    type: string
                required:
                - days
                - mode
                type: object
              deletionPolicy:
                default: Retain
                description: |-
                  What becomes of the data when this resource is deleted. Retain keeps it for a later Locker
                  of this namespace. Delete destroys it, once no version is locked and no LockerSnapshot
                  needs it.
                enum:
                - Retain
                - Delete
                type: string
              encrypt:
                description: |-
                  Whether what is written from now on is encrypted on the disks, as by SSE-S3. Left out, it
                  stays as S3 or the CLI set it.
                nullable: true
                type: boolean
              erasure:
                description: |-
                  The scheme of erasure coding, such as 4+2 for four data and two parity shards, or none for
                  replicas. A change converts what is stored. Left out, it stays as it is.
                maxLength: 64
                nullable: true
                pattern: ^(none|[1-9][0-9]?[+][1-9][0-9]?)$
                type: string
                x-kubernetes-validations:
                - message: 'write none, or the data and the parity shards as K+M, such as 4+2: at least one of each, and at most 16 in all'
                  rule: self == 'none' || (self.matches('^(none|[1-9][0-9]?[+][1-9][0-9]?)$') && int(self.split('+')[0]) + int(self.split('+')[1]) <= 16)
              functions:
                default: []
                description: The functions that each read or write goes through, in order.
                items:
                  description: A function, and when it runs.
                  properties:
                    args:
                      default: []
                      description: Its arguments.
                      items:
                        type: string
                      maxItems: 64
                      type: array
                    builtIn:
                      description: A built-in function, such as zstd or aes-256-gcm.
                      maxLength: 63
                      nullable: true
                      type: string
                      x-kubernetes-validations:
                      - message: the built-ins are aes-256-gcm, blowfish, select, sha256, sobel, zstd
                        rule: self in ["aes-256-gcm", "blowfish", "select", "sha256", "sobel", "zstd"]
                    name:
                      description: A FunctionObject in this namespace.
                      nullable: true
                      type: string
                    secretArgs:
                      default: []
                      description: Arguments that come from Secrets. They follow args, and no key can read them back.
                      items:
                        description: One argument.
                        properties:
                          prefix:
                            default: ''
                            description: Text that goes before the value, such as key=.
                            type: string
                          secretKeyRef:
                            description: The value, less any white space around it.
                            properties:
                              key:
                                description: The key in it.
                                type: string
                              name:
                                description: The name of the Secret or ConfigMap.
                                type: string
                            required:
                            - key
                            - name
                            type: object
                        required:
                        - secretKeyRef
                        type: object
                      maxItems: 64
                      type: array
                    trigger:
                      description: Whether it runs on each read or each write. A codec that runs on write is undone on read.
                      enum:
                      - read
                      - write
                      type: string
                  required:
                  - trigger
                  type: object
                  x-kubernetes-validations:
                  - message: give either name, for a FunctionObject, or builtIn
                    rule: has(self.name) != has(self.builtIn)
                maxItems: 8
                type: array
              lifecycle:
                description: |-
                  Rules that expire its objects, old versions and uploads, or move them to another tier. They
                  apply to what it holds already too. Left out, rules that S3 or the CLI set stay.
                items:
                  description: 'One rule: which objects it covers, and what is done to them when.'
                  properties:
                    abortUploads:
                      description: When an unfinished multipart upload is aborted.
                      nullable: true
                      properties:
                        days:
                          description: Days from the upload's start.
                          format: int32
                          minimum: 1.0
                          type: integer
                      required:
                      - days
                      type: object
                    disabled:
                      default: false
                      description: A rule that is disabled does nothing.
                      type: boolean
                    expiration:
                      description: When a current object is deleted. With versioning, it gets a delete marker.
                      nullable: true
                      properties:
                        date:
                          description: The day from whose start in UTC it holds, such as "2030-01-31", in quotes.
                          format: date
                          nullable: true
                          type: string
                        days:
                          description: Days from the object's write.
                          format: int32
                          minimum: 1.0
                          nullable: true
                          type: integer
                      type: object
                      x-kubernetes-validations:
                      - message: give either days or date
                        rule: has(self.days) != has(self.date)
                    expiredDeleteMarkers:
                      default: false
                      description: Removes the delete markers that have no version left under them.
                      type: boolean
                    filter:
                      description: What an object must match, all of it. The default is every object.
                      nullable: true
                      properties:
                        largerThan:
                          description: A size that it is above, such as 1Mi.
                          maxLength: 32
                          minimum: 0.0
                          nullable: true
                          pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                          x-kubernetes-int-or-string: true
                        prefix:
                          default: ''
                          description: The start of its name.
                          maxLength: 1024
                          type: string
                        smallerThan:
                          description: A size that it is below.
                          maxLength: 32
                          minimum: 0.0
                          nullable: true
                          pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                          x-kubernetes-int-or-string: true
                        tags:
                          additionalProperties:
                            type: string
                          default: {}
                          description: S3 tags that it has.
                          maxProperties: 10
                          type: object
                      type: object
                    id:
                      description: Its name, which no other rule has.
                      maxLength: 255
                      minLength: 1
                      type: string
                    noncurrentExpiration:
                      description: When a version that is no longer current is deleted for good.
                      nullable: true
                      properties:
                        days:
                          description: Days from when it was replaced or deleted.
                          format: int32
                          minimum: 1.0
                          type: integer
                        keep:
                          description: How many of each name's newest old versions are spared.
                          format: int32
                          maximum: 100.0
                          minimum: 1.0
                          nullable: true
                          type: integer
                      required:
                      - days
                      type: object
                    noncurrentTransitions:
                      default: []
                      description: When a version that is no longer current moves to another tier.
                      items:
                        properties:
                          days:
                            description: Days from when it was replaced or deleted.
                            format: int32
                            minimum: 0.0
                            type: integer
                          keep:
                            description: How many of each name's newest old versions are spared.
                            format: int32
                            maximum: 100.0
                            minimum: 1.0
                            nullable: true
                            type: integer
                          storageClass:
                            description: The class that it gets, which stands for a tier.
                            enum:
                            - STANDARD_IA
                            - INTELLIGENT_TIERING
                            - ONEZONE_IA
                            - GLACIER_IR
                            type: string
                        required:
                        - days
                        - storageClass
                        type: object
                      maxItems: 4
                      type: array
                    transitions:
                      default: []
                      description: When a current object moves to another tier.
                      items:
                        properties:
                          date:
                            description: The day from whose start in UTC it holds, such as "2030-01-31", in quotes.
                            format: date
                            nullable: true
                            type: string
                          days:
                            description: Days from the object's write.
                            format: int32
                            minimum: 0.0
                            nullable: true
                            type: integer
                          storageClass:
                            description: The class that it gets, which stands for a tier.
                            enum:
                            - STANDARD_IA
                            - INTELLIGENT_TIERING
                            - ONEZONE_IA
                            - GLACIER_IR
                            type: string
                        required:
                        - storageClass
                        type: object
                        x-kubernetes-validations:
                        - message: give either days or date
                          rule: has(self.days) != has(self.date)
                      maxItems: 4
                      type: array
                  required:
                  - id
                  type: object
                  x-kubernetes-validations:
                  - message: a rule needs an action, such as expiration
                    rule: has(self.expiration) || self.expiredDeleteMarkers || size(self.transitions) > 0 || has(self.noncurrentExpiration) || size(self.noncurrentTransitions) > 0 || has(self.abortUploads)
                  - message: expiration and expiredDeleteMarkers need a rule each
                    rule: '!(has(self.expiration) && self.expiredDeleteMarkers)'
                  - message: expiredDeleteMarkers and abortUploads take no filter but a prefix
                    rule: '!(self.expiredDeleteMarkers || has(self.abortUploads)) || !((has(self.filter) && size(self.filter.tags) > 0) || (has(self.filter) && (has(self.filter.largerThan) || has(self.filter.smallerThan))))'
                maxItems: 1000
                nullable: true
                type: array
                x-kubernetes-list-map-keys:
                - id
                x-kubernetes-list-type: map
              limit:
                description: A cap on the bytes a second of all its clients together, such as 50MB/s.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)(/s)?$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: write bytes a second as 200MB/s or 64Mi; it must be at least 100kB/s
                  rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 100000.0)'
              lockerName:
                description: |-
                  The locker's name in Berth, which all namespaces share. The default is this resource's name.
                  It cannot change once the locker exists.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: use 1 to 63 lower-case letters, digits, '-' and '.'
                  rule: self.matches('^[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?$')
              maxObjects:
                description: The most objects that it may hold.
                format: int64
                nullable: true
                type: integer
                x-kubernetes-validations:
                - message: maxObjects cannot be negative
                  rule: self >= 0
              objectLock:
                description: |-
                  Lets its versions have retentions and legal holds. This turns versioning on, and neither can
                  be undone. Left out, it stays as it is.
                nullable: true
                type: boolean
              overhead:
                description: The most in records, padding, and uncommitted and replaced bytes. The default follows the quota.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: write a size as 64Mi, 10Gi or 500MB; it must be more than 0
                  rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 1.0)'
              policy:
                description: |-
                  Its bucket policy, as JSON. An empty one keeps it without any. Left out, a policy that S3 or
                  the CLI set stays.
                maxLength: 20480
                nullable: true
                type: string
              public:
                description: |-
                  With true, anybody who reaches the cluster may read and list it. With false, no policy or
                  ACL can make it public. Left out, it stays as S3 or the CLI set it.
                nullable: true
                type: boolean
              quota:
                description: The most that its objects may hold before replication, such as 100Gi.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: write a size as 64Mi, 10Gi or 500MB; it must be more than 0
                  rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 1.0)'
              replicas:
                description: |-
                  How many nodes hold each piece, from 1 to 7. It ends any erasure coding. With neither this
                  nor erasure, a new locker gets the cluster's default, and one that exists stays as it is.
                format: int32
                nullable: true
                type: integer
                x-kubernetes-validations:
                - message: replicas must be from 1 to 7
                  rule: self >= 1 && self <= 7
              reservation:
                description: |-
                  A floor under its speed, whatever other lockers do: a bandwidth, or a size and a deadline.
                  It may have iops beside those, or alone.
                nullable: true
                properties:
                  bandwidth:
                    description: Bytes a second, read and written together, such as 200MB/s.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)(/s)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write bytes a second as 200MB/s or 64Mi; it must be at least 100kB/s
                      rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 100000.0)'
                  deadline:
                    description: The time that such a burst may take, such as 30s.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,6}(ms|s|m|h)){1,4}$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a time with its unit, as 30s, 5m or 1h30m; it must be from 1s to 168h
                      rule: type(self) == string && self.matches('^([0-9]+(ms|[smh]))+$') && duration(self) >= duration('1s') && duration(self) <= duration('168h')
                  iops:
                    description: 'Small requests a second: puts and gets of 4Ki, and metadata calls.'
                    format: int64
                    nullable: true
                    type: integer
                    x-kubernetes-validations:
                    - message: iops must be from 1 to 10000000
                      rule: self >= 1 && self <= 10000000
                  size:
                    description: The size of a burst, such as a checkpoint of 10Gi.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a size as 64Mi, 10Gi or 500MB; it must be more than 0
                      rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 1.0)'
                type: object
                x-kubernetes-validations:
                - message: 'a deadline needs a size: how much must be moved within it'
                  rule: '!has(self.deadline) || has(self.size)'
                - message: 'a size needs a deadline: how soon it must be moved'
                  rule: '!has(self.size) || has(self.deadline)'
                - message: give either a bandwidth, or a size and a deadline, or iops alone
                  rule: 'has(self.bandwidth) ? !has(self.size) && !has(self.deadline) : has(self.size) || has(self.deadline) || has(self.iops)'
              secretName:
                description: The Secret that gets the locker's variables. The default is this resource's name.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: use lower-case letters, digits, '-' and '.'
                  rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
              serviceAccounts:
                description: |-
                  The service accounts of this namespace whose pods may use it through S3 with no Secret. They
                  assume status.roleArn with a token, and can do all that the Secret's key can.
                items:
                  description: The name of a service account in this namespace.
                  maxLength: 253
                  type: string
                  x-kubernetes-validations:
                  - message: give the name of a service account in this namespace, in lower-case letters, digits, '-' and '.'
                    rule: self.matches('^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$')
                maxItems: 64
                nullable: true
                type: array
                x-kubernetes-list-type: set
              snapshotSchedule:
                description: Takes snapshots at regular times. Left out, a schedule that the CLI set stays.
                nullable: true
                properties:
                  every:
                    description: The time between two snapshots, such as 1h or 24h.
                    maxLength: 32
                    pattern: ^([0-9]{1,6}(ms|s|m|h)){1,4}$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a time with its unit, as 30s, 5m or 1h30m; it must be from 1s to 8784h
                      rule: type(self) == string && self.matches('^([0-9]+(ms|[smh]))+$') && duration(self) >= duration('1s') && duration(self) <= duration('8784h')
                  keep:
                    description: How many it keeps. It deletes the oldest of its own, and no other.
                    format: int32
                    type: integer
                    x-kubernetes-validations:
                    - message: keep must be from 1 to 1024
                      rule: self >= 1 && self <= 1024
                required:
                - every
                - keep
                type: object
              source:
                description: |-
                  What a new locker is cloned from. It gets the contents, and takes its settings and functions
                  from this spec.
                nullable: true
                properties:
                  locker:
                    description: A Locker in this namespace, as it is when the clone begins.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                  snapshot:
                    description: A LockerSnapshot in this namespace.
                    maxLength: 253
                    minLength: 1
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: give either locker, for a Locker, or snapshot, for a LockerSnapshot
                  rule: has(self.locker) != has(self.snapshot)
              stripeSize:
                description: The size that new objects are cut to, from 64Ki to 16Mi. The default is 4Mi.
                maxLength: 32
                nullable: true
                pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: write a size as 256Ki or 4Mi; it must be a multiple of 4Ki, from 64Ki to 16Mi
                  rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 65536.0 && bytes <= 16777216.0 && int(bytes) % 4096 == 0)'
              tier:
                description: The only class of disk to use. The default is any.
                enum:
                - nvme
                - ssd
                - hdd
                - null
                nullable: true
                type: string
              versioning:
                description: |-
                  Whether it keeps the versions that writes and deletes replace. It can be suspended, and
                  never turned off. Left out, it stays as it is.
                enum:
                - Enabled
                - Suspended
                - null
                nullable: true
                type: string
            type: object
            x-kubernetes-validations:
            - message: 'give either replicas or a scheme in erasure: take one of them out'
              rule: '!has(self.replicas) || !has(self.erasure) || self.erasure == ''none'''
            - message: 'a defaultRetention needs objectLock: true'
              rule: '!has(self.defaultRetention) || (has(self.objectLock) && self.objectLock)'
            - message: 'a locker with object lock keeps every version: its versioning cannot be suspended'
              rule: '!(has(self.objectLock) && self.objectLock && has(self.versioning) && self.versioning == ''Suspended'')'
            - message: a reservation holds only on the disks where it is booked, so its locker can have no transitions
              rule: '!has(self.reservation) || !has(self.lifecycle) || self.lifecycle.all(it, it.disabled || size(it.transitions) + size(it.noncurrentTransitions) == 0)'
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              coldErasure:
                description: The scheme of the objects that a transition has moved, if they have their own.
                nullable: true
                type: string
              conditions:
                default: []
                description: Ready; Reserved, if the spec has a reservation; and FunctionsAttached, if it has functions.
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed.  If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              converting:
                description: How far that change has come, for people, while any bytes are left.
                nullable: true
                type: string
              convertingBytes:
                description: The bytes that have yet to follow a change of scheme. It is absent while they are counted.
                format: int64
                nullable: true
                type: integer
              erasure:
                description: Its scheme of erasure coding, if it has one, whoever set that.
                nullable: true
                type: string
              lifecycleRules:
                description: How many lifecycle rules it has, whoever set them.
                format: int64
                nullable: true
                type: integer
              lockerName:
                description: The locker that this resource holds.
                nullable: true
                type: string
              managedSettings:
                default: []
                description: The settings that came from the spec, and so are cleared if they are taken out of it.
                items:
                  enum:
                  - defaultRetention
                  - lifecycle
                  - snapshotSchedule
                  - public
                  - publicAccessBlock
                  - policy
                  - encrypt
                  - auditReads
                  type: string
                type: array
              objectLock:
                description: True if it has object lock, whoever set that.
                nullable: true
                type: boolean
              objects:
                description: How many objects it holds.
                format: int64
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              oldVersionBytes:
                description: The part of usedBytes that is in those.
                format: int64
                nullable: true
                type: integer
              oldVersions:
                description: How many versions are not current, with delete markers.
                format: int64
                nullable: true
                type: integer
              raw:
                description: The same, for people, with its ratio to usedBytes.
                nullable: true
                type: string
              rawBytes:
                description: |-
                  What usedBytes take on the disks, with replicas, parity and padding. After deletes it is an
                  estimate, for up to an hour.
                format: int64
                nullable: true
                type: integer
              replicas:
                description: How many nodes hold each piece that is not coded.
                format: int32
                nullable: true
                type: integer
              reserved:
                description: What is booked, for people.
                nullable: true
                type: string
              reservedBytesPerSecond:
                description: The bytes a second that are booked for it.
                format: int64
                nullable: true
                type: integer
              reservedIops:
                description: The small requests a second that are booked for it.
                format: int64
                nullable: true
                type: integer
              roleArn:
                description: 'The role of its key: what its service accounts assume, and how a policy names it.'
                nullable: true
                type: string
              secretName:
                description: The Secret with its variables.
                nullable: true
                type: string
              snapshotBytes:
                description: The part of usedBytes that snapshots hold, and the current objects no longer do.
                format: int64
                nullable: true
                type: integer
              snapshots:
                description: How many snapshots it has.
                format: int64
                nullable: true
                type: integer
              used:
                description: The same, for people.
                nullable: true
                type: string
              usedBytes:
                description: The bytes in them, in old versions and in snapshots, before replication.
                format: int64
                nullable: true
                type: integer
              versioning:
                description: Its versioning, whoever set that, unless it has never had any.
                enum:
                - Enabled
                - Suspended
                - null
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Locker
        type: object
        x-kubernetes-validations:
        - message: 'a locker''s name has at most 63 characters, and berth.functions is the cluster''s own: set spec.lockerName'
          rule: 'size((has(self.spec.lockerName) ? self.spec.lockerName : self.metadata.name)) <= 63 && (has(self.spec.lockerName) ? self.spec.lockerName : self.metadata.name) != ''berth.functions'''
        - message: 'spec.lockerName cannot change once the locker exists: make another Locker'
          rule: '!(has(oldSelf.status) && has(oldSelf.status.lockerName)) || (has(self.spec.lockerName) ? self.spec.lockerName : self.metadata.name) == oldSelf.status.lockerName'
        - message: a Locker cannot be its own source
          rule: '!(has(self.spec.source) && has(self.spec.source.locker)) || self.spec.source.locker != self.metadata.name'
        - message: 'spec.source fills only a new locker, so it cannot be added or changed now: make another Locker'
          rule: '!(has(oldSelf.status) && has(oldSelf.status.lockerName)) || !has(self.spec.source) || (has(oldSelf.spec.source) && self.spec.source == oldSelf.spec.source)'
        - message: 'object lock cannot be turned off: keep objectLock: true'
          rule: '!(has(oldSelf.status) && has(oldSelf.status.objectLock) && oldSelf.status.objectLock) || !(has(oldSelf.spec.objectLock) && oldSelf.spec.objectLock) || (has(self.spec.objectLock) && self.spec.objectLock)'
        - message: 'a locker with object lock keeps every version: its versioning cannot be suspended'
          rule: '!(has(oldSelf.status) && has(oldSelf.status.objectLock) && oldSelf.status.objectLock) || (has(oldSelf.spec.versioning) && oldSelf.spec.versioning == ''Suspended'') || !(has(self.spec.versioning) && self.spec.versioning == ''Suspended'')'
    served: true
    storage: true
    subresources:
      status: {}
