{{- if not .Values.existingSecrets.signing }}
{{- $live := lookup "v1" "Secret" .Release.Namespace (print .Release.Name "-signing") }}
# Derives each sandbox's token, and seals paused runs.
apiVersion: v1
kind: Secret
metadata: {{- include "paddock.metadata" (list . "signing") | nindent 2 }}
data:
  secret: {{ dig "data" "secret" (randAlphaNum 48 | b64enc) $live }}
{{- end }}
