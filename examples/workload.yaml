# Writes a file to the locker of locker.yaml, and reads it back into the pod's log.
apiVersion: batch/v1
kind: Job
metadata:
  name: round-trip
spec:
  template:
    spec:
      restartPolicy: Never
      initContainers:
        - name: write
          image: localhost/berth:dev
          args: [put, /etc/hostname, $(BERTH_LOCKER)/writer]
          envFrom: [{secretRef: {name: checkpoints}}]
      containers:
        - name: read
          image: localhost/berth:dev
          args: [get, $(BERTH_LOCKER)/writer, "-"]
          envFrom: [{secretRef: {name: checkpoints}}]
