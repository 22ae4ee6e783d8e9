{{- $names := dict }}
{{- range $group := .Values.osd.groups }}
{{- if hasKey $names $group.name }}
{{- fail (printf "two of osd.groups are named %s" $group.name) }}
{{- end }}
{{- $_ := set $names $group.name true }}
{{- $own := mergeOverwrite (deepCopy $.Values.osd) (omit $group "extraArgs") }}
{{- $directories := list }}
{{- $hasDevice := false }}
{{- range $index, $disk := $group.disks }}
{{- if $disk.device }}
{{- $hasDevice = true }}
{{- else }}
{{- $directories = append $directories (dict "name" (printf "disk-%d" $index) "mountPath" $disk.directory) }}
{{- end }}
{{- end }}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "berth.meta" (list $ "osd" (printf "osd-%s" $group.name)) | nindent 2 }}
spec:
  minReadySeconds: {{ $own.minReadySeconds }}
  {{- if include "berth.restartsOsdNodes" $ }}
  # The operator deletes outdated pods, one at a time across all groups.
  updateStrategy: {type: OnDelete}
  {{- else }}
  updateStrategy: {type: RollingUpdate}
  {{- end }}
  selector:
    matchLabels:
      {{- include "berth.selector" (list $ "osd") | nindent 6 }}
      berth.dev/group: {{ quote $group.name }}
  template:
    metadata:
      labels:
        {{- include "berth.labels" (list $ "osd") | nindent 8 }}
        berth.dev/group: {{ quote $group.name }}
      annotations: {{ toJson $own.podAnnotations }}
    spec:
      {{- include "berth.pod" (list $ $own) | nindent 6 }}
      automountServiceAccountToken: false
      {{- if and $own.ownDirectories $directories (not $hasDevice) }}
      {{- include "berth.ownDirectories" (list $ $directories) | nindent 6 }}
      {{- end }}
      containers:
        - name: osd
          {{- include "berth.image" $ | nindent 10 }}
          args:
            - osd-node
            - --metadata={{ include "berth.endpoint" $ }}
            - --advertise=$(POD_IP):7430
            {{- range $group.disks }}
            - {{ printf "--disk=%s:tier=%s%s" (.device | default .directory) (.tier | default "ssd") (empty .size | ternary "" (printf ":size=%v" .size)) | quote }}
            {{- end }}
            {{- include "berth.serverArgs" $ | nindent 12 }}
            {{- range concat $own.extraArgs ($group.extraArgs | default list) }}
            - {{ quote . }}
            {{- end }}
          env:
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
            - {name: BERTH_NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}
            - name: BERTH_ZONE
              {{- if $group.zone }}
              value: {{ quote $group.zone }}
              {{- else }}
              valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}
              {{- end }}
            {{- /* An older image ignores a variable that it does not know, but exits on such a flag. */}}
            {{- with $.Values.functions.budget }}
            - {name: BERTH_FUNCTION_BUDGET, value: {{ quote . }}}
            {{- end }}
            {{- with $.Values.functions.wallTime }}
            - {name: BERTH_FUNCTION_WALL_TIME, value: {{ quote . }}}
            {{- end }}
          ports:
            - {name: berth, containerPort: 7430}
            - {name: metrics, containerPort: 7465}
          {{- include "berth.probes" $ | nindent 10 }}
          {{- if $hasDevice }}
          # Only a privileged container may open a host's block device.
          securityContext: {privileged: true, runAsUser: 0, runAsNonRoot: false, readOnlyRootFilesystem: true}
          {{- else }}
          {{- include "berth.unprivileged" $ | nindent 10 }}
          {{- end }}
          resources: {{ toJson $own.resources }}
          volumeMounts:
            - {name: secrets, mountPath: /etc/berth, readOnly: true}
            {{- range $index, $disk := $group.disks }}
            - {name: disk-{{ $index }}, mountPath: {{ $disk.device | default $disk.directory | quote }}}
            {{- end }}
      volumes:
        {{- include "berth.secretsVolume" (list $ "cluster-secret") | nindent 8 }}
        {{- range $index, $disk := $group.disks }}
        - name: disk-{{ $index }}
          hostPath:
            path: {{ $disk.device | default $disk.directory | quote }}
            type: {{ empty $disk.device | ternary "DirectoryOrCreate" "BlockDevice" }}
        {{- end }}
{{- end }}
{{- with .Values.osd.minAvailable }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "berth.meta" (list $ "osd" "osd") | nindent 2 }}
spec:
  minAvailable: {{ . }}
  selector:
    matchLabels:
      {{- include "berth.selector" (list $ "osd") | nindent 6 }}
{{- end }}
