{{- with .Values.networkPolicy }}
{{- if .enabled }}
{{- if and (not .internalFrom) (gt (len (include "homeward.config" $ | fromToml).regions) 1) }}
{{- fail "networkPolicy.internalFrom must let the other regions in." }}
{{- end }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "homeward.metadata" (dict "root" $) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "homeward.selector" $ | nindent 6 }}
  policyTypes: [Ingress{{ if .egress }}, Egress{{ end }}]
  ingress:
    - ports:
        - port: 8081
      {{- with .publicFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    - ports:
        - port: 9081
      from:
        - podSelector:
            matchLabels:
              {{- include "homeward.selector" $ | nindent 14 }}
        {{- with .internalFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  {{- with .egress }}
  egress:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- end }}
