{{- $id := list . "gateway" }}
{{- $login := list . "gateway" .Values.nats.external.gatewaySecret }}
{{- $gateway := .Values.gateway }}
{{- $upstream := .Values.upstream }}
{{- $limits := .Values.limits }}
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "paddock.metadata" $id | nindent 2 }}
spec:
  replicas: {{ $gateway.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- include "paddock.selector" $id | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "paddock.selector" $id | fromYaml) $gateway.podLabels | toYaml | nindent 8 }}
      annotations: {{ toJson $gateway.podAnnotations }}
    spec:
      {{- include "paddock.podSpec" $id | nindent 6 }}
      serviceAccountName: {{ .Release.Name }}-gateway
      terminationGracePeriodSeconds: {{ add $gateway.drainSeconds 15 }}
      containers:
        - name: gateway
          image: {{ quote .Values.image }}
          args: [gateway]
          {{- include "paddock.container" . | nindent 10 }}
          {{- include "paddock.probes" . | nindent 10 }}
          lifecycle:
            # Goes on serving until every proxy has stopped sending it new connections.
            preStop: {sleep: {seconds: 5}}
          ports: [{name: http, containerPort: 8080}]
          resources: {{ toJson $gateway.resources }}
          env:
            {{- include "paddock.lifecycleEnv" . | nindent 12 }}
            {{- include "paddock.natsEnv" $login | nindent 12 }}
            - {name: PADDOCK_NATS_REPLICAS, value: {{ quote .Values.nats.replicas }}}
            - {name: PADDOCK_KEYS_FILE, value: /etc/paddock/keys/keys.json}
            - {name: PADDOCK_DRAIN_TIMEOUT, value: {{ int $gateway.drainSeconds }}s}
            - {name: PADDOCK_EXECUTION_TIMEOUT, value: {{ $limits.executionTimeout }}}
            - {name: PADDOCK_CALL_TIMEOUT, value: {{ $limits.callTimeout }}}
            - {name: PADDOCK_NO_WORKER_TIMEOUT, value: {{ $limits.noWorkerTimeout }}}
            - {name: PADDOCK_FILE_LIMIT, value: {{ $limits.fileSize }}}
            - {name: PADDOCK_FILE_QUOTA, value: {{ $limits.fileQuota }}}
            - {name: PADDOCK_UPSTREAM, value: {{ $upstream.provider }}}
            - {name: PADDOCK_UPSTREAM_TIMEOUT, value: {{ $upstream.timeout }}}
            {{- with $upstream.url }}
            - {name: PADDOCK_UPSTREAM_URL, value: {{ quote . }}}
            {{- end }}
            {{- if $upstream.requireBetaHeader }}
            - {name: PADDOCK_REQUIRE_BETA_HEADER, value: "true"}
            {{- end }}
            {{- range $name, $value := $upstream.env }}
            - {name: {{ quote $name }}, value: {{ quote $value }}}
            {{- end }}
            {{- range $gateway.env }}
            - {{ toJson . }}
            {{- end }}
          {{- with $upstream.existingSecret }}
          envFrom: [{secretRef: {name: {{ . }}}}]
          {{- end }}
          volumeMounts:
            - {name: keys, mountPath: /etc/paddock/keys, readOnly: true}
            - {name: nats, mountPath: /etc/paddock/nats, readOnly: true}
            {{- range $gateway.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: keys, secret: {secretName: {{ include "paddock.keysSecret" . }}}}
        {{- include "paddock.natsVolume" $login | nindent 8 }}
        {{- range $gateway.volumes }}
        - {{ toJson . }}
        {{- end }}
