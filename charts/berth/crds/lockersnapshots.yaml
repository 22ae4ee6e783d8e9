# Generated from operator/src/resource: BERTH_REGENERATE=1 cargo test --workspace generated
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: lockersnapshots.berth.dev
spec:
  group: berth.dev
  names:
    categories:
    - berth
    kind: LockerSnapshot
    plural: lockersnapshots
    singular: lockersnapshot
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .spec.locker
      name: Locker
      type: string
    - jsonPath: .status.size
      name: Size
      type: string
    - jsonPath: .status.objects
      name: Objects
      type: integer
    - jsonPath: .status.creationTime
      name: Taken
      type: date
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A Locker's contents at one moment, which can be read, restored and cloned.
        properties:
          spec:
            description: What to take a snapshot of.
            properties:
              deletionPolicy:
                default: Retain
                description: |-
                  What becomes of the snapshot when this resource is deleted. Retain leaves it in its locker;
                  Delete destroys it.
                enum:
                - Retain
                - Delete
                type: string
              locker:
                description: A Locker in this namespace.
                maxLength: 253
                minLength: 1
                type: string
              snapshotName:
                description: |-
                  The snapshot's name within its locker. The default is this resource's name. If the locker
                  has a snapshot of that name, such as one from its schedule, this resource holds that one.
                maxLength: 253
                nullable: true
                type: string
                x-kubernetes-validations:
                - message: use 1 to 63 lower-case letters, digits, '-' and '.'
                  rule: self.matches('^[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?$')
            required:
            - locker
            type: object
          status:
            description: What the operator last saw.
            nullable: true
            properties:
              conditions:
                default: []
                description: Ready, or why there is no snapshot.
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
              creationTime:
                description: When it was taken.
                format: date-time
                nullable: true
                type: string
              lockerName:
                description: The locker in Berth that has the snapshot.
                nullable: true
                type: string
              objects:
                description: How many objects it has.
                format: int64
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this describes.
                format: int64
                nullable: true
                type: integer
              size:
                description: The same, for people.
                nullable: true
                type: string
              sizeBytes:
                description: The bytes in them, which it shares with its locker.
                format: int64
                nullable: true
                type: integer
              snapshotName:
                description: Its name there. Clients read it as LOCKER@SNAPSHOT.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: LockerSnapshot
        type: object
        x-kubernetes-validations:
        - message: 'a snapshot''s name has at most 63 characters: set spec.snapshotName'
          rule: 'size((has(self.spec.snapshotName) ? self.spec.snapshotName : self.metadata.name)) <= 63'
        - message: 'only deletionPolicy can change once the snapshot is taken: make another LockerSnapshot'
          rule: '!(has(oldSelf.status) && has(oldSelf.status.snapshotName)) || (self.spec.locker == oldSelf.spec.locker && (has(self.spec.snapshotName) ? self.spec.snapshotName : self.metadata.name) == oldSelf.status.snapshotName)'
    served: true
    storage: true
    subresources:
      status: {}
