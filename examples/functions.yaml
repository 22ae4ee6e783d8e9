# A locker whose objects are compressed and then encrypted, on the node that takes each write.
apiVersion: v1
kind: Secret
metadata:
  name: archive-cipher
stringData:
  # Make your own: openssl rand -hex 32
  key: "0000000000000000000000000000000000000000000000000000000000000000"
---
apiVersion: berth.dev/v1alpha1
kind: FunctionObject
metadata:
  name: compress
spec:
  source:
    builtIn: zstd
---
apiVersion: berth.dev/v1alpha1
kind: Locker
metadata:
  name: archive
spec:
  functions:
    - name: compress
      trigger: write
      args: [level=3]
    - builtIn: aes-256-gcm
      trigger: write
      secretArgs:
        - prefix: key=
          secretKeyRef: {name: archive-cipher, key: key}
