{{- with .Values.monitoring.podMonitor }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata: {{ merge (include "berth.meta" (list $ "" "pods") | fromYaml) (dict "labels" .labels) | toJson }}
spec:
  selector:
    matchLabels:
      {{- include "berth.selector" (list $ "") | nindent 6 }}
  podMetricsEndpoints:
    - port: metrics
      interval: {{ .interval }}
      relabelings:
        - {action: replace, sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}
{{- end }}
{{- end }}
{{- with .Values.monitoring.prometheusRule }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{ merge (include "berth.meta" (list $ "" "alerts") | fromYaml) (dict "labels" .labels) | toJson }}
spec:
  {{- $.Files.Get "alerts/rules.yaml" | nindent 2 }}
{{- end }}
{{- end }}
{{- with .Values.monitoring.dashboards }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{ merge (include "berth.meta" (list $ "" "dashboards") | fromYaml) (dict "labels" .labels) | toJson }}
data:
  {{- ($.Files.Glob "dashboards/*.json").AsConfig | nindent 2 }}
{{- end }}
{{- end }}
