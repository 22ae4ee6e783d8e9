{{/* Not empty if the gateways take service account tokens. An older release's reused values lack the setting. */}}
{{- define "berth.takesTokens" -}}
{{ if dig "enabled" true (.Values.s3.serviceAccountTokens | default dict) }}true{{ end }}
{{- end }}

{{/* The gateways' issuers, as --oidc-issuer takes them. */}}
{{- define "berth.issuers" -}}
{{- $all := list }}
{{- if include "berth.takesTokens" . }}
{{- $all = append $all (printf "kubernetes,audience=%s" ((.Values.s3.serviceAccountTokens).audience | default "berth")) }}
{{- end }}
{{- range $name, $issuer := .Values.s3.oidcIssuers }}
{{- if eq $name "kubernetes" }}
{{- fail "s3.oidcIssuers: kubernetes is the name of this cluster's issuer, which Lockers' serviceAccounts trust: choose another" }}
{{- end }}
{{- with $issuer }}
{{- $parts := list (printf "%s=%s" $name .url) }}
{{- with .audience }}{{ $parts = append $parts (printf "audience=%s" .) }}{{ end }}
{{- with .keysUrl }}{{ $parts = append $parts (printf "keys=%s" .) }}{{ end }}
{{- if .caConfigMap }}{{ $parts = append $parts (printf "ca=/etc/berth/issuers/%s.crt" $name) }}{{ end }}
{{- $all = append $all (join "," $parts) }}
{{- end }}
{{- end }}
{{- join ";" $all }}
{{- end }}
