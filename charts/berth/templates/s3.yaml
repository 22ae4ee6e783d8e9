{{- if .Values.s3.enabled }}
{{- $name := include "berth.name" . }}
{{- $own := .Values.s3 }}
apiVersion: v1
kind: Service
metadata:
  {{- include "berth.meta" (list . "s3" "s3") | nindent 2 }}
  annotations: {{ toJson $own.service.annotations }}
spec:
  type: {{ $own.service.type }}
  selector:
    {{- include "berth.selector" (list . "s3") | nindent 4 }}
  ports: [{name: s3, port: {{ $own.tlsSecret | empty | ternary 80 443 }}, targetPort: s3}]
{{- if include "berth.takesTokens" . }}
---
# It needs no role of its own: Kubernetes lets every service account read the keys that sign tokens.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "berth.meta" (list . "s3" "s3") | nindent 2 }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "berth.meta" (list . "s3" "s3") | nindent 2 }}
spec:
  replicas: {{ $own.replicas }}
  strategy: {rollingUpdate: {maxUnavailable: 0}}
  selector:
    matchLabels:
      {{- include "berth.selector" (list . "s3") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "berth.labels" (list . "s3") | nindent 8 }}
      annotations: {{ toJson $own.podAnnotations }}
    spec:
      {{- include "berth.pod" (list . $own) | nindent 6 }}
      {{- if include "berth.takesTokens" . }}
      serviceAccountName: {{ $name }}-s3
      {{- /* Kubernetes keeps the name in this older field too, where a rollback must also remove it. */}}
      serviceAccount: {{ $name }}-s3
      automountServiceAccountToken: true
      {{- else }}
      automountServiceAccountToken: false
      {{- end }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "berth.selector" (list . "s3") | nindent 14 }}
      containers:
        - name: s3-gateway
          {{- include "berth.image" . | nindent 10 }}
          args:
            - s3-gateway
            - --metadata={{ include "berth.endpoint" . }}
            - --admin-secret-file=/etc/berth/admin-secret
            - {{ .Values.tls.enabled | ternary "--tls-ca=/etc/berth/ca.crt" "--no-tls" }}
            {{- with $own.domains }}
            - {{ join "," . | printf "--domain=%s" | quote }}
            {{- end }}
            {{- if $own.tlsSecret }}
            - --https-cert=/etc/https/tls.crt
            - --https-key=/etc/https/tls.key
            {{- end }}
            {{- include "berth.logArgs" . | nindent 12 }}
            {{- range $own.extraArgs }}
            - {{ . | quote }}
            {{- end }}
          {{- /* An older image ignores a variable that it does not know, but exits on such a flag. */}}
          env:
            {{- with $own.memory }}
            - {name: BERTH_MEMORY, value: {{ quote . }}}
            {{- end }}
            {{- with $own.trustedProxies }}
            - {name: BERTH_TRUSTED_PROXY, value: {{ join "," . | quote }}}
            {{- end }}
            - {name: BERTH_OIDC_ISSUER, value: {{ include "berth.issuers" . | quote }}}
          ports: [{name: s3, containerPort: 7400}, {name: metrics, containerPort: 7401}]
          # It goes on accepting until every node has taken it out of the Service.
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          {{- include "berth.probes" . | nindent 10 }}
          {{- include "berth.unprivileged" . | nindent 10 }}
          resources: {{ toJson $own.resources }}
          volumeMounts:
            - {name: secrets, mountPath: /etc/berth, readOnly: true}
            {{- if $own.tlsSecret }}
            - {name: https, mountPath: /etc/https, readOnly: true}
            {{- end }}
      volumes:
        - name: secrets
          projected:
            defaultMode: 288
            sources:
              - secret: {name: {{ include "berth.keysSecret" . | quote }}, items: [{key: admin-secret, path: admin-secret}]}
              {{- if .Values.tls.enabled }}
              - secret: {name: {{ include "berth.tlsSecret" . | quote }}, items: [{key: ca.crt, path: ca.crt}]}
              {{- end }}
              {{- range $issuer, $settings := $own.oidcIssuers }}
              {{- with ($settings).caConfigMap }}
              - configMap: {name: {{ quote . }}, items: [{key: ca.crt, path: issuers/{{ $issuer }}.crt}]}
              {{- end }}
              {{- end }}
        {{- with $own.tlsSecret }}
        - {name: https, secret: {secretName: {{ . | quote }}, defaultMode: 288}}
        {{- end }}
{{- if gt (int $own.replicas) 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "berth.meta" (list . "s3" "s3") | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "berth.selector" (list . "s3") | nindent 6 }}
{{- end }}
{{- with $own.ingress }}
{{- if .enabled }}
---
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  {{- include "berth.meta" (list $ "s3" "s3") | nindent 2 }}
  annotations: {{ toJson .annotations }}
spec:
  {{- $hosts := list (required "s3.ingress.host names the gateway from outside" .host) }}
  {{- if has .host $own.domains }}
  {{- $hosts = append $hosts (printf "*.%s" .host) }}
  {{- end }}
  {{- with .className }}
  ingressClassName: {{ . | quote }}
  {{- end }}
  {{- with .tlsSecret }}
  tls: [{secretName: {{ . | quote }}, hosts: {{ toJson $hosts }}}]
  {{- end }}
  rules:
    {{- range $hosts }}
    - host: {{ . | quote }}
      http: {paths: [{path: /, pathType: Prefix, backend: {service: {name: {{ $name }}-s3, port: {name: s3}}}}]}
    {{- end }}
{{- end }}
{{- end }}
{{- end }}
