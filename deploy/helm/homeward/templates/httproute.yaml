{{- with .Values.httpRoute }}
{{- if .enabled }}
{{- if not .parentRefs }}
{{- fail "httpRoute.parentRefs needs the Gateway to attach to." }}
{{- end }}
apiVersion: gateway.networking.k8s.io/v1
kind: HTTPRoute
metadata:
  {{- include "homeward.metadata" (dict "root" $ "annotations" .annotations) | nindent 2 }}
spec:
  parentRefs:
    {{- toYaml .parentRefs | nindent 4 }}
  {{- with .hostnames }}
  hostnames: {{ toJson . }}
  {{- end }}
  rules:
    - backendRefs:
        - name: {{ include "homeward.name" $ }}-public
          port: {{ int $.Values.service.public.port }}
      {{- with .requestTimeout }}
      timeouts:
        request: {{ quote . }}
      {{- end }}
{{- end }}
{{- end }}
