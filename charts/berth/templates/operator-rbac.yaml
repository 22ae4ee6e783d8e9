{{- $account := printf "%s-operator" (include "berth.name" .) }}
{{- $subjects := list (dict "kind" "ServiceAccount" "name" $account "namespace" .Release.Namespace) | toJson }}
{{- $role := printf "%s-%s" .Release.Namespace $account }}
{{- $labels := include "berth.labels" (list . "operator") | fromYaml }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "berth.meta" (list . "operator" "operator") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "berth.meta" (list . "operator" "lease") | nindent 2 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $account }}], verbs: [get, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "berth.meta" (list . "operator" "lease") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "berth.name" . }}-lease}
subjects: {{ $subjects }}
{{- if or (include "berth.restartsOsdNodes" .) (include "berth.finishesUpgrades" .) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "berth.meta" (list . "operator" "rollout") | nindent 2 }}
rules:
  - {apiGroups: [apps], resources: [statefulsets, daemonsets, deployments, controllerrevisions], verbs: [list]}
  {{- if include "berth.restartsOsdNodes" . }}
  - {apiGroups: [""], resources: [pods], verbs: [list, delete]}
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "berth.meta" (list . "operator" "rollout") | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ include "berth.name" . }}-rollout}
subjects: {{ $subjects }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: {{ $role }}, labels: {{ toJson $labels }}}
rules:
  - {apiGroups: [berth.dev], resources: [lockers, lockersnapshots, functionobjects], verbs: [get, list, watch, patch]}
  - {apiGroups: [berth.dev], resources: [lockers/status, lockersnapshots/status, functionobjects/status], verbs: [patch]}
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, update, delete]}
  - {apiGroups: [""], resources: [configmaps], verbs: [get, list, watch]}
  - {apiGroups: [events.k8s.io], resources: [events], verbs: [create, patch]}
{{- range (empty .Values.operator.namespaces | ternary (list "") (append .Values.operator.namespaces .Release.Namespace | uniq)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ empty . | ternary "ClusterRoleBinding" "RoleBinding" }}
metadata:
  name: {{ $role }}
  {{- with . }}
  namespace: {{ quote . }}
  {{- end }}
  labels: {{ toJson $labels }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $role }}}
subjects: {{ $subjects }}
{{- end }}
{{- /* Whoever may edit or view a namespace may do the same with its Lockers. */}}
{{- range $who, $verbs := dict "edit" (list "create" "update" "patch" "delete" "deletecollection") "view" (list "get" "list" "watch") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $.Release.Namespace }}-{{ include "berth.name" $ }}-{{ $who }}
  labels: {{ merge (dict (printf "rbac.authorization.k8s.io/aggregate-to-%s" $who) "true") $labels | toJson }}
rules:
  - {apiGroups: [berth.dev], resources: [lockers, lockersnapshots, functionobjects], verbs: {{ toJson $verbs }}}
{{- end }}
