{{- define "berth.image" -}}
image: {{ printf "%s:%v" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- end }}

{{/* Takes the root and a component's values. */}}
{{- define "berth.pod" -}}
{{- $root := first . -}}
{{- $own := last . -}}
{{- /* Service links are named BERTH_*, as the settings are. */ -}}
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: {{ $root.Values.runAsUser | int }}
  runAsGroup: {{ $root.Values.runAsUser | int }}
  fsGroup: {{ $root.Values.runAsUser | int }}
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: {{ $own.ioUring | default false | ternary "Unconfined" "RuntimeDefault" }}}
{{- with $root.Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . | quote }}
  {{- end }}
{{- end }}
{{- range $field := list "nodeSelector" "tolerations" "priorityClassName" }}
{{- with get $own $field }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
{{- end }}

{{- define "berth.unprivileged" -}}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "berth.probes" -}}
readinessProbe:
  httpGet: {path: /readyz, port: metrics}
  periodSeconds: 2
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: metrics}
  {{- toYaml .Values.livenessProbe | nindent 2 }}
{{- end }}

{{- define "berth.logArgs" -}}
- {{ printf "--log-level=%s" .Values.log.level | quote }}
- --log-format={{ .Values.log.format }}
{{- end }}

{{- define "berth.serverArgs" -}}
{{ include "berth.logArgs" . }}
- --cluster-secret-file=/etc/berth/cluster-secret
{{- if .Values.tls.enabled }}
- --tls-cert=/etc/berth/tls.crt
- --tls-key=/etc/berth/tls.key
- --tls-ca=/etc/berth/ca.crt
{{- else }}
- --no-tls
{{- end }}
{{- end }}

{{/* Takes the root and the keys that the pod gets. The kubelet keeps the files current. */}}
{{- define "berth.secretsVolume" -}}
{{- $root := first . -}}
- name: secrets
  projected:
    defaultMode: 288
    sources:
      - secret:
          name: {{ include "berth.keysSecret" $root | quote }}
          items:
            {{- range rest . }}
            - {key: {{ . }}, path: {{ . }}}
            {{- end }}
      {{- if $root.Values.tls.enabled }}
      - secret: {name: {{ include "berth.tlsSecret" $root | quote }}}
      {{- end }}
{{- end }}

{{/* Takes the root and a list of volume mounts. */}}
{{- define "berth.ownDirectories" -}}
{{- $root := first . -}}
initContainers:
  - name: own-directories
    {{- include "berth.image" $root | nindent 4 }}
    args:
      - own-directories
      - --user={{ $root.Values.runAsUser | int }}
      - --group={{ $root.Values.runAsUser | int }}
      {{- range last . }}
      - {{ .mountPath | quote }}
      {{- end }}
    securityContext:
      runAsUser: 0
      runAsNonRoot: false
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: {drop: [ALL], add: [CHOWN]}
    resources: {requests: {cpu: 10m, memory: 16Mi}, limits: {memory: 128Mi}}
    volumeMounts: {{ last . | toJson }}
{{- end }}
