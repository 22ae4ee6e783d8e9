{{- $name := include "berth.name" . }}
{{- $own := .Values.operator }}
{{- $tls := .Values.tls }}
{{- $restarts := include "berth.restartsOsdNodes" . }}
{{- $finishes := include "berth.finishesUpgrades" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "berth.meta" (list . "operator" "trusted-keys") | nindent 2 }}
data: {{ toJson .Values.functions.trustedKeys }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "berth.meta" (list . "operator" "operator") | nindent 2 }}
spec:
  replicas: {{ $own.replicas }}
  selector:
    matchLabels:
      {{- include "berth.selector" (list . "operator") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "berth.labels" (list . "operator") | nindent 8 }}
      annotations: {{ merge (dict "berth.dev/trusted-keys" (toJson .Values.functions.trustedKeys | sha256sum)) $own.podAnnotations | toJson }}
    spec:
      {{- include "berth.pod" (list . $own) | nindent 6 }}
      serviceAccountName: {{ $name }}-operator
      containers:
        - name: operator
          {{- include "berth.image" . | nindent 10 }}
          args:
            - operator
            - --endpoint={{ include "berth.endpoint" . }}
            {{- if .Values.s3.enabled }}
            - {{ include "berth.s3Url" . | printf "--s3-url=%s" | quote }}
            {{- end }}
            {{- if not (and .Values.s3.enabled (include "berth.takesTokens" .)) }}
            - --refuse-service-accounts
            {{- end }}
            - --lease={{ $name }}-operator
            - --resync={{ $own.resync }}
            - --trusted-keys=/etc/berth/trusted-keys
            - --keys-secret={{ include "berth.keysSecret" . }}
            - --create-keys={{ empty .Values.keys.existingSecret }}
            {{- if $tls.enabled }}
            - --tls-secret={{ include "berth.tlsSecret" . }}
            {{- if not (or $tls.existingSecret $tls.certManager.issuerRef) }}
            - --ca-secret={{ $name }}-ca
            {{- end }}
            {{- end }}
            {{- with $own.namespaces }}
            - --namespaces={{ append . $.Release.Namespace | uniq | join "," }}
            {{- end }}
            {{- if or $restarts $finishes }}
            - --workloads=app.kubernetes.io/name=berth,app.kubernetes.io/instance={{ .Release.Name }}
            {{- end }}
            {{- if $restarts }}
            - --restart-osd-nodes
            {{- end }}
            {{- if $finishes }}
            - --finish-upgrades
            {{- end }}
            {{- include "berth.logArgs" . | nindent 12 }}
          ports: [{name: metrics, containerPort: 7405}]
          {{- include "berth.probes" . | nindent 10 }}
          {{- include "berth.unprivileged" . | nindent 10 }}
          resources: {{ toJson $own.resources }}
          volumeMounts: [{name: trusted-keys, mountPath: /etc/berth/trusted-keys, readOnly: true}]
      volumes: [{name: trusted-keys, configMap: {name: {{ $name }}-trusted-keys}}]
