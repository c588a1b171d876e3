{{- if .Values.echo.enabled }}
{{- $this := list $ "echo" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "keygate.selector" $this | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "keygate.labels" $this | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      {{- include "keygate.pod" $this | nindent 6 }}
      containers:
        - {{ include "keygate.container" $this | indent 10 | trim }}
          args: [echo, "--listen={{ .Values.listenAddress }}:8080"]
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /, port: http}
          resources:
            requests: {cpu: 10m, memory: 16Mi}
            limits: {memory: 128Mi}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "keygate.metadata" $this | nindent 2 }}
spec:
  selector:
    {{- include "keygate.selector" $this | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- end }}
