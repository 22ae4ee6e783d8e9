{{- $name := include "berth.name" . }}
{{- $own := .Values.metadata }}
{{- $selector := include "berth.selector" (list . "metadata") }}
{{- $suffix := include "berth.memberSuffix" . }}
{{- $peers := list }}
{{- range until (int $own.replicas) }}
{{- $peers = append $peers (printf "%s-metadata-%d%s" $name . $suffix) }}
{{- end }}
{{- $data := list (dict "name" "data" "mountPath" "/var/lib/berth") }}
apiVersion: v1
kind: Service
metadata:
  {{- include "berth.meta" (list . "metadata" "metadata") | nindent 2 }}
spec:
  selector:
    {{- $selector | nindent 4 }}
  ports: [{name: berth, port: 7410}]
---
apiVersion: v1
kind: Service
metadata:
  {{- include "berth.meta" (list . "metadata" "members") | nindent 2 }}
spec:
  clusterIP: None
  # No member is ready until a majority have found each other.
  publishNotReadyAddresses: true
  selector:
    {{- $selector | nindent 4 }}
  ports: [{name: berth, port: 7410}]
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "berth.meta" (list . "metadata" "metadata") | nindent 2 }}
spec:
  replicas: {{ $own.replicas }}
  serviceName: {{ $name }}-members
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "berth.labels" (list . "metadata") | nindent 8 }}
      annotations: {{ toJson $own.podAnnotations }}
    spec:
      {{- include "berth.pod" (list . $own) | nindent 6 }}
      automountServiceAccountToken: false
      {{- $apart := dict "topologyKey" "kubernetes.io/hostname" "labelSelector" (dict "matchLabels" (fromYaml $selector)) }}
      affinity:
        podAntiAffinity:
          {{- if eq $own.antiAffinity "required" }}
          requiredDuringSchedulingIgnoredDuringExecution: [{{ toJson $apart }}]
          {{- else }}
          preferredDuringSchedulingIgnoredDuringExecution: [{weight: 100, podAffinityTerm: {{ toJson $apart }}}]
          {{- end }}
      topologySpreadConstraints:
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector: {{ toJson $apart.labelSelector }}
      {{- if $own.storage.hostPath.nodes }}
      {{- include "berth.ownDirectories" (list . $data) | nindent 6 }}
      {{- end }}
      containers:
        - name: metadata
          {{- include "berth.image" . | nindent 10 }}
          args:
            - metadata-server
            - --dir=/var/lib/berth/data
            - --advertise=$(POD_NAME){{ $suffix }}
            - --peers={{ join "," $peers }}
            - --admin-secret-file=/etc/berth/admin-secret
            - --default-replicas={{ .Values.defaultReplicas }}
            - --allow-unsigned-functions={{ .Values.functions.allowUnsigned }}
            {{- include "berth.serverArgs" . | nindent 12 }}
            {{- range $own.extraArgs }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: POD_NAME, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            {{- /* An older image ignores a variable that it does not know, but exits on such a flag. */}}
            {{- with .Values.reservableIops }}
            - {name: BERTH_RESERVABLE_IOPS, value: {{ int64 . | quote }}}
            {{- end }}
            {{- with .Values.defaultErasure }}
            {{- $shards := splitList "+" . }}
            {{- if gt (add (atoi (first $shards)) (atoi (last $shards))) 16 }}
            {{- fail (printf "defaultErasure: a scheme has at most 16 shards in all, and %s has more" .) }}
            {{- end }}
            - {name: BERTH_DEFAULT_ERASURE, value: {{ quote . }}}
            {{- end }}
            {{- with (.Values.audit).log }}
            - {name: BERTH_AUDIT_LOG, value: {{ quote . }}}
            {{- end }}
            {{- if hasKey (.Values.audit | default dict) "history" }}
            - {name: BERTH_AUDIT_HISTORY, value: {{ quote .Values.audit.history }}}
            {{- end }}
            {{- if (.Values.encryption).existingSecret }}
            - {name: BERTH_MASTER_KEYS_FILE, value: /etc/master-keys/master-keys}
            {{- end }}
            # The rest makes `kubectl exec POD -- berth status` the admin's command.
            - {name: BERTH_ENDPOINT, value: "127.0.0.1:7410,{{ include "berth.endpoint" . }}"}
            - {name: BERTH_CA, value: /etc/berth/ca.crt}
            - {name: BERTH_NO_TLS, value: {{ not .Values.tls.enabled | quote }}}
            - {name: BERTH_ACCESS_KEY_ID, value: admin}
            - name: BERTH_SECRET_ACCESS_KEY
              valueFrom: {secretKeyRef: {name: {{ include "berth.keysSecret" . | quote }}, key: admin-secret}}
          ports:
            - {name: berth, containerPort: 7410}
            - {name: metrics, containerPort: 7420}
          # It goes on accepting until every node has taken it out of the Service.
          lifecycle: {preStop: {sleep: {seconds: 3}}}
          {{- include "berth.probes" . | nindent 10 }}
          {{- include "berth.unprivileged" . | nindent 10 }}
          resources: {{ toJson $own.resources }}
          volumeMounts:
            - {{ first $data | toJson }}
            - {name: secrets, mountPath: /etc/berth, readOnly: true}
            {{- if (.Values.encryption).existingSecret }}
            - {name: master-keys, mountPath: /etc/master-keys, readOnly: true}
            {{- end }}
      volumes:
        {{- include "berth.secretsVolume" (list . "cluster-secret" "admin-secret") | nindent 8 }}
        {{- with (.Values.encryption).existingSecret }}
        - name: master-keys
          secret: {secretName: {{ quote . }}, defaultMode: 288, items: [{key: master-keys, path: master-keys}]}
        {{- end }}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources: {requests: {storage: {{ $own.storage.size }}}}
        {{- if $own.storage.hostPath.nodes }}
        storageClassName: ""
        {{- else if $own.storage.className }}
        storageClassName: {{ quote $own.storage.className }}
        {{- end }}
{{- if and $own.disruptionBudget (gt (int $own.replicas) 1) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "berth.meta" (list . "metadata" "metadata") | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      {{- $selector | nindent 6 }}
{{- end }}
