# Generated from operator/src/resource: BERTH_REGENERATE=1 cargo test --workspace generated
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: functionobjects.berth.dev
spec:
  group: berth.dev
  names:
    categories:
    - berth
    kind: FunctionObject
    plural: functionobjects
    singular: functionobject
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.function
      name: Function
      type: string
    - jsonPath: .status.hash
      name: Hash
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Code that Berth runs at the disks, for the Lockers of this namespace.
        properties:
          spec:
            description: What the function is to be.
            properties:
              limits:
                description: What one run may take, where that is less than the osd-nodes allow.
                nullable: true
                properties:
                  cpuTime:
                    description: Its processor time, such as 500ms. It earns a fifth as much again with each MiB read.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,6}(ms|s|m|h)){1,4}$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a time with its unit, as 30s, 5m or 1h30m; it must be from 1ms to 1h
                      rule: type(self) == string && self.matches('^([0-9]+(ms|[smh]))+$') && duration(self) >= duration('1ms') && duration(self) <= duration('1h')
                  memory:
                    description: Its memory, such as 32Mi.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a size as 64Mi, 10Gi or 500MB; it must be more than 0
                      rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 1.0)'
                  output:
                    description: Its output beyond eight times its input, such as 1Mi.
                    maxLength: 32
                    nullable: true
                    pattern: ^([0-9]{1,18}B?|[0-9]{1,9}([.][0-9]{1,9})?([KMGTP]i|[kKMGTP])B?)$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: write a size as 64Mi, 10Gi or 500MB; it must be more than 0
                      rule: '(type(self) == int ? [double(self)] : [self.find(''^[^B/]+'').replace(''K'', ''k'').replace(''ki'', ''Ki'')].map(text, isQuantity(text) ? quantity(text).asApproximateFloat() : 0.0)).all(bytes, bytes >= 1.0)'
                type: object
              scope:
                description: |-
                  How its input may be split: object (not at all, the default), records (lines), records:csv,
                  records:WIDTH, or piece (a codec, which -d undoes).
                maxLength: 32
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: the scope is object, piece, records, records:csv or records:WIDTH
                  rule: self.matches('^(object|piece|records(:(csv|[1-9][0-9]{0,4}))?)$')
              signature:
                description: The code's Ed25519 signature by a trusted key, as `berth function sign` writes it.
                maxLength: 256
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: a signature is 128 hexadecimal digits
                  rule: self.trim().matches('^[0-9a-fA-F]{128}$')
              source:
                description: Where the code comes from.
                properties:
                  builtIn:
                    description: A built-in function, such as zstd.
                    maxLength: 63
                    nullable: true
                    type: string
                    x-kubernetes-validations:
                    - message: the built-ins are aes-256-gcm, blowfish, select, sha256, sobel, zstd
                      rule: self in ["aes-256-gcm", "blowfish", "select", "sha256", "sobel", "zstd"]
                  configMap:
                    description: A WASI command in a ConfigMap's binaryData, which holds 1 MiB at most.
                    nullable: true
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
                  object:
                    description: A WASI command of up to 16 MiB, stored in Berth.
                    nullable: true
                    properties:
                      locker:
                        description: A Locker in this namespace.
                        type: string
                      name:
                        description: The object's name.
                        type: string
                    required:
                    - locker
                    - name
                    type: object
                type: object
                x-kubernetes-validations:
                - message: give exactly one of builtIn, configMap and object
                  rule: '[has(self.builtIn), has(self.configMap), has(self.object)].exists_one(given, given)'
            required:
            - source
            type: object
            x-kubernetes-validations:
            - message: 'a built-in has its own scope and its node''s limits, and needs no signature: leave those out'
              rule: '!has(self.source.builtIn) || !(has(self.scope) || has(self.limits) || has(self.signature))'
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              conditions:
                default: []
                description: Ready, or why the code was refused.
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
              function:
                description: Its name in Berth.
                nullable: true
                type: string
              hash:
                description: The SHA-256 of the code that runs. Refused code leaves the last accepted in place.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              signer:
                description: The trusted key that signed that code.
                nullable: true
                type: string
              sourceVersion:
                description: The locker, name and version of the object that the code was read from.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: FunctionObject
        type: object
    served: true
    storage: true
    subresources:
      status: {}
