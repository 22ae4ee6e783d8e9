{{- define "berth.name" -}}
{{- $release := ternary .Release.Name (printf "%s-berth" .Release.Name) (contains "berth" .Release.Name) -}}
{{- .Values.fullnameOverride | default $release | trunc 32 | trimSuffix "-" -}}
{{- end }}

{{/* Takes the root and a component. */}}
{{- define "berth.selector" -}}
app.kubernetes.io/name: berth
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
{{- with last . }}
app.kubernetes.io/component: {{ . }}
{{- end }}
{{- end }}

{{- define "berth.labels" -}}
{{ include "berth.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* Takes the root, a component, and what follows the release in the name. */}}
{{- define "berth.meta" -}}
{{- $root := first . -}}
name: {{ include "berth.name" $root }}-{{ last . }}
namespace: {{ $root.Release.Namespace | quote }}
labels:
  {{- include "berth.labels" (initial .) | nindent 2 }}
{{- end }}

{{- define "berth.endpoint" -}}
{{ include "berth.name" . }}-metadata.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:7410
{{- end }}

{{- define "berth.s3Url" -}}
{{- $scheme := .Values.s3.tlsSecret | empty | ternary "http" "https" -}}
{{ .Values.s3.url | default (printf "%s://%s-s3.%s.svc.%s" $scheme (include "berth.name" .) .Release.Namespace .Values.clusterDomain) }}
{{- end }}

{{/* What follows a metadata pod's name in its address. */}}
{{- define "berth.memberSuffix" -}}
.{{ include "berth.name" . }}-members.{{ .Release.Namespace }}.svc.{{ .Values.clusterDomain }}:7410
{{- end }}

{{- define "berth.keysSecret" -}}
{{ .Values.keys.existingSecret | default (printf "%s-keys" (include "berth.name" .)) }}
{{- end }}

{{- define "berth.tlsSecret" -}}
{{ .Values.tls.existingSecret | default (printf "%s-tls" (include "berth.name" .)) }}
{{- end }}

{{/* Not empty if the operator restarts the osd-nodes: Kubernetes would roll each group by itself. */}}
{{- define "berth.restartsOsdNodes" -}}
{{ if gt (len .Values.osd.groups) 1 }}true{{ end }}
{{- end }}

{{/* Not empty if the operator finishes upgrades. An older release's reused values lack the setting. */}}
{{- define "berth.finishesUpgrades" -}}
{{ if (.Values.upgrade).autoFinish }}true{{ end }}
{{- end }}
