{{/* These take (list $ "component"). */}}

{{- define "keygate.selector" -}}
app.kubernetes.io/name: keygate
app.kubernetes.io/component: {{ index . 1 }}
{{- end }}

{{- define "keygate.labels" -}}
{{- $ := index . 0 -}}
{{ include "keygate.selector" . }}
app.kubernetes.io/instance: {{ $.Release.Name | quote }}
app.kubernetes.io/version: {{ $.Chart.AppVersion | quote }}
{{- end }}

{{- define "keygate.metadata" -}}
{{- $ := index . 0 -}}
name: keygate-{{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels:
  {{- include "keygate.labels" . | nindent 2 }}
{{- end }}

{{/* What a pod's spec has besides its containers and volumes. */}}
{{- define "keygate.pod" -}}
{{- $ := index . 0 -}}
enableServiceLinks: false
securityContext: {{ toJson $.Values.podSecurityContext }}
{{- with $.Values.image.pullSecrets }}
imagePullSecrets: {{ toJson . }}
{{- end }}
{{- range $field, $value := pick (index $.Values (index . 1)) "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
{{- with $value }}
{{ $field }}: {{ toJson . }}
{{- end }}
{{- end }}
topologySpreadConstraints:
  {{- $component := . }}
  {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
  - topologyKey: {{ . }}
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        {{- include "keygate.selector" $component | nindent 8 }}
  {{- end }}
{{- end }}

{{- define "keygate.container" -}}
{{- $ := index . 0 -}}
name: {{ index . 1 }}
image: {{ printf "%s:%s" $.Values.image.repository ($.Values.image.tag | default $.Chart.AppVersion) | quote }}
imagePullPolicy: {{ $.Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "keygate.probes" -}}
readinessProbe:
  httpGet: {path: /readyz, port: admin}
  periodSeconds: 2
  timeoutSeconds: 5
livenessProbe:
  httpGet: {path: /healthz, port: admin}
  timeoutSeconds: 5
  failureThreshold: 6
{{- end }}

{{- define "keygate.disruptionBudget" -}}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "keygate.metadata" . | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      {{- include "keygate.selector" . | nindent 6 }}
{{- end }}

{{/* Takes the gateway's values. The variables that share out its memory limit, as JSON, less those that extraEnv sets. */}}
{{- define "keygate.memoryShares" -}}
{{- $limit := dig "limits" "memory" "" (.resources | default dict) | toString }}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- $unit := regexFind "[kKMGT]i?$" $limit }}
{{- $bytes := mulf (trimSuffix $unit $limit | float64) (get $units $unit | default 0) }}
{{- $shares := dict "KEYGATE_TRAFFIC_MEMORY_MIB" (divf $bytes 2097152 | int) "KEYGATE_CACHE_MIB" (divf $bytes 8388608 | int) }}
{{- range .extraEnv }}{{ $shares = omit $shares .name }}{{ end }}
{{- range $name, $mib := $shares }}{{ if not $mib }}{{ $shares = omit $shares $name }}{{ end }}{{ end }}
{{- toJson $shares }}
{{- end }}
