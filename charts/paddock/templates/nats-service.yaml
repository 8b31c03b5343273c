{{- if not .Values.nats.external.url }}
apiVersion: v1
kind: Service
metadata: {{- include "paddock.metadata" (list . "nats") | nindent 2 }}
spec:
  selector: {{- include "paddock.selector" (list . "nats") | nindent 4 }}
  ports:
    - {name: client, port: 4222}
    - {name: monitor, port: 8222}
---
# Servers must find each other before any of them can be ready.
apiVersion: v1
kind: Service
metadata: {{- include "paddock.metadata" (list . "nats-peers") | nindent 2 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "paddock.selector" (list . "nats") | nindent 4 }}
  ports: [{name: routes, port: 6222}]
{{- end }}
