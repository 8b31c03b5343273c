{{- range $name, $entry := .Values.pools }}
{{- $pool := mergeOverwrite (omit $.Values.sandbox "namespace" "quota" | deepCopy) $entry }}
---
apiVersion: paddock.dev/v1alpha1
kind: SandboxPool
metadata:
  name: {{ quote $name }}
  namespace: {{ include "paddock.sandboxNamespace" $ | quote }}
  labels: {{- include "paddock.labels" (list $ "sandbox") | nindent 4 }}
  {{- if not ($.Capabilities.APIVersions.Has "paddock.dev/v1alpha1/SandboxPool") }}
  # Helm cannot create an object together with its CRD. So on a new cluster the pool comes just after, as a hook,
  # marked as this release's so that the next upgrade adopts it in place.
  annotations:
    helm.sh/hook: post-install,post-upgrade,post-rollback
    meta.helm.sh/release-name: {{ quote $.Release.Name }}
    meta.helm.sh/release-namespace: {{ quote $.Release.Namespace }}
  {{- end }}
spec:
  replicas: {{ $pool.replicas }}
  libraries: {{ toJson $pool.libraries }}
  template:
    imagePullPolicy: {{ $.Values.imagePullPolicy }}
    {{- with $.Values.imagePullSecrets }}
    imagePullSecrets:
      {{- range . }}
      - name: {{ quote . }}
      {{- end }}
    {{- end }}
    {{- range $field, $value := omit $pool "replicas" "libraries" }}
    {{- if $value }}
    {{ $field }}: {{ toJson $value }}
    {{- end }}
    {{- end }}
{{- end }}
