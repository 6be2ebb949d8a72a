apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "homeward.metadata" (dict "root" .) | nindent 2 }}
data:
  {{- dict "regions.toml" (include "homeward.config" .) | toYaml | nindent 2 }}
