{{- $id := list . "controller" }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "paddock.metadata" $id | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- include "paddock.selector" $id | nindent 6 }}
  template:
    metadata:
      labels: {{- include "paddock.selector" $id | nindent 8 }}
    spec:
      {{- include "paddock.podSpec" $id | nindent 6 }}
      serviceAccountName: {{ .Release.Name }}-controller
      containers:
        - name: controller
          image: {{ quote .Values.image }}
          args: [controller]
          {{- include "paddock.container" . | nindent 10 }}
          {{- include "paddock.probes" . | nindent 10 }}
          ports: [{name: http, containerPort: 8080}]
          resources: {{ toJson .Values.controller.resources }}
          env:
            {{- include "paddock.lifecycleEnv" . | nindent 12 }}
            - {name: PADDOCK_LEASE_NAMESPACE, value: {{ quote .Release.Namespace }}}
            - {name: PADDOCK_LEASE_NAME, value: {{ .Release.Name }}-controller}
