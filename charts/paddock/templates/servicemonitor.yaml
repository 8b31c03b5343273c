{{- if .Values.serviceMonitor.enabled }}
apiVersion: v1
kind: Service
metadata: {{- include "paddock.metadata" (list . "controller") | nindent 2 }}
spec:
  clusterIP: None
  selector: {{- include "paddock.selector" (list . "controller") | nindent 4 }}
  ports: [{name: http, port: 8080, targetPort: http}]
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "paddock.metadata" (list . "metrics") | nindent 2 }}
    {{- range $name, $value := .Values.serviceMonitor.labels }}
    {{ quote $name }}: {{ quote $value }}
    {{- end }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: paddock
      app.kubernetes.io/instance: {{ quote .Release.Name }}
    matchExpressions: [{key: app.kubernetes.io/component, operator: In, values: [gateway, controller]}]
  endpoints: [{port: http, path: /metrics}]
{{- end }}
