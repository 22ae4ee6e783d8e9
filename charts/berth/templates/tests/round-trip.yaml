{{- $name := printf "%s-test" (include "berth.name" .) }}
apiVersion: berth.dev/v1alpha1
kind: Locker
metadata:
  {{- include "berth.meta" (list . "test" "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec: {limit: 1MB/s, deletionPolicy: Delete}
---
apiVersion: v1
kind: Pod
metadata:
  {{- include "berth.meta" (list . "test" "test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "berth.pod" (list . .Values.operator) | nindent 2 }}
  automountServiceAccountToken: false
  restartPolicy: Never
  {{- range $list, $verb := dict "initContainers" "write" "containers" "read" }}
  {{ $list }}:
    - name: {{ $verb }}
      {{- include "berth.image" $ | nindent 6 }}
      args: [bench, {{ $verb }}, --locker=$(BERTH_LOCKER), --size=64Ki, --clients=1, --seconds=1]
      envFrom: [{secretRef: {name: {{ $name }}}}]
      {{- include "berth.unprivileged" $ | nindent 6 }}
      resources: {{ toJson $.Values.operator.resources }}
  {{- end }}
