{{- if .Values.serviceMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "homeward.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  # The alert rules expect job="homeward".
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "homeward.selector" . | nindent 6 }}
      app.kubernetes.io/component: internal
  endpoints:
    - port: internal
      path: /metrics
      interval: {{ .Values.serviceMonitor.interval }}
{{- end }}
