{{- if and .Values.tls.enabled .Values.tls.certManager.issuerRef }}
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "berth.meta" (list . "" "tls") | nindent 2 }}
spec:
  secretName: {{ include "berth.tlsSecret" . | quote }}
  dnsNames: [berth.internal]
  usages: [digital signature, server auth]
  privateKey: {algorithm: ECDSA, encoding: PKCS8}
  issuerRef: {{ toJson .Values.tls.certManager.issuerRef }}
{{- end }}
