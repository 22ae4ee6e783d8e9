apiVersion: v2
name: berth
description: A replicated object store with bandwidth reservations, and functions that run at the disks
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [storage, object-store]
annotations:
  artifacthub.io/license: Apache-2.0
