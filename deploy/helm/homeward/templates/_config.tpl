{{/*
regions.toml as the pods get it. It is parsed and written anew, so that a secret in a comment stays out of the
ConfigMap, and a changed comment or line ending rolls no pods.
*/}}
{{- define "homeward.config" -}}
{{- if contains "\x00" .Values.config -}}
  {{- fail "config: Helm cannot read UTF-16. Save regions.toml as UTF-8." -}}
{{- end -}}
{{- $config := .Values.config | trimPrefix "\ufeff" | replace "\r\n" "\n" | replace "\r" "\n" | fromToml -}}
{{- with $config.Error -}}
  {{- fail (printf "config is not TOML (%v). Give the file with --set-file config=regions.toml." .) -}}
{{- end -}}
{{- $regions := ternary $config.regions dict (kindIs "map" $config.regions) -}}
{{- if not (hasKey $regions .Values.region) -}}
  {{- $known := keys $regions | sortAlpha | join ", " | default "none" -}}
  {{- fail (printf "region: regions.toml has no region %q. It has: %s." .Values.region $known) -}}
{{- end -}}
{{- with include "homeward.secretsIn" (dict "path" list "value" $config) -}}
  {{- fail (printf "config: regions.toml holds secrets, which a ConfigMap would show. Move them to existingSecret:%s" .) -}}
{{- end -}}
{{- toToml $config -}}
{{- end -}}

{{/* A line for each secret in `value`, which stands at `path`. It names the setting, and never the secret. */}}
{{- define "homeward.secretsIn" -}}
{{- $path := .path -}}
{{- if kindIs "map" .value -}}
  {{- range $key, $value := .value -}}
    {{- include "homeward.secretsIn" (dict "path" (append $path $key) "value" $value) -}}
  {{- end -}}
{{- else -}}
  {{- $setting := join "." $path -}}
  {{- $isNamedSecret := regexMatch `^secrets\.|(^|\.)(key|\w*_keys|admin_token|\w*secret|\w*password)$` $setting -}}
  {{- /* A Pusher app's key is in every page that uses it, and a plan may have any name. */ -}}
  {{- $isPublic := regexMatch `_file$|^apps\.[^.]+\.key$|^policies\.[^.]+\.plans\.` $setting -}}
  {{- $isUrl := regexMatch `urls?$` $setting -}}
  {{- $hasPassword := regexMatch `://[^/@\s]*:[^@\s]+@|password\s*=` (toString .value) -}}
  {{- if or (and $isNamedSecret (not $isPublic)) (and $isUrl $hasPassword) -}}
    {{- printf "\n  %s, as HOMEWARD__%s" $setting (join "__" $path | replace "-" "_" | upper) -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* The duration `value`, such as "1m 30s", in seconds and rounded up. `setting` is its name. */}}
{{- define "homeward.seconds" -}}
{{- $part := `([0-9]+(?:\.[0-9]+)?)\s*(ms|msec|millis|s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?)` -}}
{{- $text := toString .value -}}
{{- if not (regexMatch (printf `^\s*(0|(%s\s*)+)$` $part) $text) -}}
  {{- fail (printf "config: %s is %q. Write it like \"500ms\", \"30s\" or \"2m\"." .setting $text) -}}
{{- end -}}
{{- $seconds := 0.0 -}}
{{- range regexFindAll `[0-9.]+\s*[a-z]+` $text -1 -}}
  {{- $unit := regexFind `[a-z]+` . -}}
  {{- $size := ternary 0.001 (get (dict "s" 1 "m" 60 "h" 3600) (trunc 1 $unit)) (regexMatch `^(ms|millis)` $unit) -}}
  {{- $seconds = addf $seconds (mulf (regexFind `[0-9.]+` .) $size) -}}
{{- end -}}
{{- ceil $seconds | int -}}
{{- end -}}

{{/* Covers preStop, a node's two waits, 15 s for the requests in flight, and 10 s for its last writes. */}}
{{- define "homeward.gracePeriod" -}}
{{- $config := include "homeward.config" . | fromToml -}}
{{- $delay := dict "setting" "server.shutdown_delay" "value" (dig "server" "shutdown_delay" "5s" $config) -}}
{{- $drain := dict "setting" "sockets.drain_timeout" "value" (dig "sockets" "drain_timeout" "30s" $config) -}}
{{- $needed := add .Values.shutdown.preStopSeconds (include "homeward.seconds" $delay) (include "homeward.seconds" $drain) 15 10 -}}
{{- $given := int .Values.shutdown.gracePeriodSeconds -}}
{{- if and $given (lt $given $needed) -}}
  {{- fail (printf "shutdown.gracePeriodSeconds is %d, but a node may need %d to stop." $given $needed) -}}
{{- end -}}
{{- $given | default $needed -}}
{{- end -}}
