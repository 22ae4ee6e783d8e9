{{- /* A plain hostPath would let a member wake on a node that lacks its data. A volume pins it. */}}
{{- $storage := .Values.metadata.storage }}
{{- if and $storage.hostPath.nodes (ne (len $storage.hostPath.nodes) (int .Values.metadata.replicas)) }}
{{- fail "metadata.storage.hostPath.nodes must name one node for each of metadata.replicas" }}
{{- end }}
{{- range $index, $node := $storage.hostPath.nodes }}
{{- $pod := printf "%s-metadata-%d" (include "berth.name" $) $index }}
---
apiVersion: v1
kind: PersistentVolume
metadata:
  name: {{ $.Release.Namespace }}-{{ $pod }}
  labels:
    {{- include "berth.labels" (list $ "metadata") | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  capacity: {storage: {{ $storage.size }}}
  accessModes: [ReadWriteOnce]
  persistentVolumeReclaimPolicy: Retain
  claimRef: {namespace: {{ quote $.Release.Namespace }}, name: data-{{ $pod }}}
  hostPath: {path: {{ printf "%s/%s" $storage.hostPath.path $pod | quote }}, type: DirectoryOrCreate}
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [{{ quote $node }}]}]
{{- end }}
