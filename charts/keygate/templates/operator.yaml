{{- $this := list $ "operator" }}
{{- $operator := .Values.operator -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  replicas: {{ $operator.replicas }}
  selector:
    matchLabels:
      {{- include "keygate.selector" $this | nindent 6 }}
  template:
    metadata:
      labels: {{ merge (include "keygate.labels" $this | fromYaml) $operator.podLabels | toJson }}
      {{- /* The operator reads the global policies when it starts. */}}
      annotations: {{ merge (dict "checksum/global-policies" (toJson .Values.globalPolicies | sha256sum)) $operator.podAnnotations | toJson }}
    spec:
      serviceAccountName: keygate-operator
      {{- include "keygate.pod" $this | nindent 6 }}
      containers:
        - {{ include "keygate.container" $this | indent 10 | trim }}
          args:
            - operator
            - --namespace={{ .Release.Namespace }}
            - --admin-listen={{ .Values.listenAddress }}:9091
            - --global-policies=/etc/keygate/policies/policies.yaml
            - --log-level={{ .Values.logLevel }}
            - --log-format={{ .Values.logFormat }}
            {{- range .Values.adminNamespaces }}
            - --admin-namespace={{ . }}
            {{- end }}
            {{- range .Values.watchNamespaces }}
            - --watch-namespace={{ . }}
            {{- end }}
            {{- if (.Values.portal).enabled }}
            - --portal-namespace={{ .Values.portal.namespace }}
            {{- end }}
            {{- with $operator.keyPrefix }}
            - --key-prefix={{ . }}
            {{- end }}
            {{- range $operator.federatedAudiences }}
            - {{ printf "--federated-audience=%s" . | quote }}
            {{- end }}
            {{- range $operator.extraArgs }}
            - {{ quote . }}
            {{- end }}
          {{- with $operator.extraEnv }}
          env: {{ toJson . }}
          {{- end }}
          ports:
            - {name: admin, containerPort: 9091}
          {{- include "keygate.probes" . | nindent 10 }}
          resources: {{ toJson $operator.resources }}
          volumeMounts:
            - {name: policies, mountPath: /etc/keygate/policies, readOnly: true}
      volumes:
        - name: policies
          configMap: {name: keygate-global-policies}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "keygate.metadata" (list $ "global-policies") | nindent 2 }}
data:
  policies.yaml: {{ toYaml .Values.globalPolicies | toJson }}
---
{{ include "keygate.disruptionBudget" $this }}
