{{- $components := list "gateway" "controller" }}
{{- if not .Values.nats.external.url }}{{ $components = append $components "nats" }}{{ end }}
{{- range $toolset, $_ := .Values.workers }}{{ $components = append $components (print "worker-" $toolset) }}{{ end }}
{{- range $components }}
---
# One pod at a time, which never blocks a node's drain for good.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "paddock.metadata" (list $ .) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- include "paddock.selector" (list $ .) | nindent 6 }}
{{- end }}
