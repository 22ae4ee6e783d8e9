{{- if .Values.networkPolicy.enabled }}
{{- $ours := dict "matchLabels" (include "berth.selector" (list . "") | fromYaml) }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "berth.meta" (list . "" "ingress") | nindent 2 }}
spec:
  podSelector: {{ toJson $ours }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: berth}, {port: s3}]
      from: {{ prepend .Values.networkPolicy.clients (dict "podSelector" $ours) | toJson }}
    {{- with .Values.networkPolicy.monitoring }}
    - ports: [{port: metrics}]
      from: {{ toJson . }}
    {{- end }}
{{- end }}
