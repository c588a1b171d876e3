{{- $metadata := include "keygate.metadata" (list $ "metrics") | fromYaml }}
{{- $labelled := merge (deepCopy $metadata) (dict "labels" .Values.monitoring.labels) | toJson }}
{{- if .Values.monitoring.serviceMonitor }}
---
# Apart from the gateway's Service, which may be public.
apiVersion: v1
kind: Service
metadata: {{ toJson $metadata }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: keygate
  ports:
    - {name: admin, port: 9090, targetPort: admin}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{ $labelled }}
spec:
  selector:
    matchLabels:
      {{- include "keygate.selector" (list $ "metrics") | nindent 6 }}
  endpoints:
    - {port: admin, path: /metrics}
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{ $labelled }}
spec:
  groups:
    - name: keygate
      rules:
        {{- .Files.Get "files/alerts.yaml" | replace "NAMESPACE" .Release.Namespace | fromYamlArray | toYaml | nindent 8 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "keygate.metadata" (list $ "dashboard") | nindent 2 }}
    grafana_dashboard: "1"
data:
  keygate.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
