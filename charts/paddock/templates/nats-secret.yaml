{{- if not .Values.nats.external.url }}
{{- $name := print .Release.Name "-nats" }}
{{- $live := lookup "v1" "Secret" .Release.Namespace $name }}
{{- $seed := .Values.nats.passwordSeed | default (dig "data" "seed" "" $live | b64dec) | default (randAlphaNum 48) }}

{{- $gateway := print "gateway:" $seed | sha256sum }}
{{- $entries := dict "seed" $seed "gateway" $gateway }}
{{- $users := list (dict "user" "gateway" "password" $gateway) }}

{{- /* A worker may take its own toolset's calls and answer them, and nothing else. */}}
{{- range $toolset, $_ := .Values.workers }}
  {{- $user := print "worker-" $toolset }}
  {{- $password := print $user ":" $seed | sha256sum }}
  {{- $_ := set $entries $user $password }}
  {{- $permissions := include "paddock.workerPermissions" $toolset | fromYaml }}
  {{- $users = append $users (dict "user" $user "password" $password "permissions" $permissions) }}
{{- end }}
{{- $_ := set $entries "logins.conf" (print "authorization: " (dict "timeout" 10 "users" $users | toRawJson) "\n") }}

{{- $route := print "route:" $seed | sha256sum }}
{{- $routes := list }}
{{- range until (int .Values.nats.replicas) }}
  {{- $routes = append $routes (printf "nats://route:%s@%s-%d.%s-peers.%s.svc:6222" $route $name . $name $.Release.Namespace) }}
{{- end }}
{{- $_ := set $entries "routes.conf" (printf "authorization: {user: route, password: %q}\nroutes: %s\n" $route (toRawJson $routes)) }}
apiVersion: v1
kind: Secret
metadata: {{- include "paddock.metadata" (list . "nats") | nindent 2 }}
data:
  {{- range $entry, $value := $entries }}
  {{ $entry }}: {{ b64enc $value }}
  {{- end }}
{{- end }}

{{- define "paddock.workerPermissions" -}}
publish:
  - paddock.{{ . }}.register
  - paddock.{{ . }}.relay.>
  - $JS.API.CONSUMER.MSG.NEXT.paddock-calls-{{ . }}.workers
  - $JS.ACK.paddock-calls-{{ . }}.>
subscribe:
  - paddock.{{ . }}.worker.>
  - paddock.{{ . }}.workers.>
  - paddock.{{ . }}.inbox.>
allow_responses: true
{{- end }}
