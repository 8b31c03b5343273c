{{- range $toolset, $entry := .Values.workers }}
{{- $worker := mergeOverwrite (deepCopy $.Values.workerDefaults) $entry }}
{{- $id := list $ (print "worker-" $toolset) }}
{{- $login := append $id $worker.natsSecret }}
{{- if not (or $worker.module $worker.mcp $worker.image) }}
  {{- fail (print "workers." $toolset " has nothing to run: set module, mcp or image") }}
{{- end }}
---
apiVersion: apps/v1
kind: Deployment
metadata: {{- include "paddock.metadata" $id | nindent 2 }}
spec:
  {{- if and (hasKey $worker "replicas") (eq $worker.autoscaling.kind "none") }}
  replicas: {{ $worker.replicas }}
  {{- end }}
  strategy:
    rollingUpdate: {maxUnavailable: 0}
  selector:
    matchLabels: {{- include "paddock.selector" $id | nindent 6 }}
  template:
    metadata:
      labels: {{- include "paddock.selector" $id | nindent 8 }}
      annotations: {{ toJson $worker.podAnnotations }}
    spec:
      {{- include "paddock.podSpec" $id | nindent 6 }}
      {{- with $worker.serviceAccountName }}
      serviceAccountName: {{ . }}
      {{- else }}
      automountServiceAccountToken: false
      {{- end }}
      terminationGracePeriodSeconds: {{ int $worker.drainSeconds }}
      containers:
        - name: worker
          image: {{ $worker.image | default $.Values.image | quote }}
          {{- with $worker.module }}
          command: [paddock, worker, {{ quote . }}]
          {{- end }}
          {{- with $worker.mcp }}
          command:
            - paddock
            - worker
            - mcp
            - --toolset={{ $toolset }}
            {{- range $flag := list "allow" "deny" }}
            {{- with get $worker.mcp $flag }}
            - {{ print "--" $flag "=" (join "," .) | quote }}
            {{- end }}
            {{- end }}
            {{- with .url }}
            - {{ print "--url=" . | quote }}
            {{- end }}
            {{- range $name, $value := .headers }}
            - {{ print "--header=" $name ": " $value | quote }}
            {{- end }}
            {{- with .command }}
            {{- prepend . "--" | toYaml | nindent 12 }}
            {{- end }}
          {{- end }}
          {{- include "paddock.container" $ | nindent 10 }}
          {{- if or $worker.module $worker.mcp }}
          {{- include "paddock.probes" $ | nindent 10 }}
          ports: [{name: http, containerPort: 8090}]
          {{- end }}
          resources: {{ toJson $worker.resources }}
          env:
            - {name: HOME, value: /tmp}
            - {name: PADDOCK_LOG_LEVEL, value: {{ $.Values.logLevel }}}
            - {name: PADDOCK_TOOLSET, value: {{ quote $toolset }}}
            - {name: PADDOCK_WORKER_CONCURRENCY, value: {{ quote $worker.concurrency }}}
            - {name: PADDOCK_HEALTH_PORT, value: "8090"}
            {{- include "paddock.natsEnv" $login | nindent 12 }}
            {{- range $worker.env }}
            - {{ toJson . }}
            {{- end }}
          {{- with $worker.envFrom }}
          envFrom: {{ toJson . }}
          {{- end }}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
            - {name: nats, mountPath: /etc/paddock/nats, readOnly: true}
            {{- range $worker.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: tmp, emptyDir: {}}
        {{- include "paddock.natsVolume" $login | nindent 8 }}
        {{- range $worker.volumes }}
        - {{ toJson . }}
        {{- end }}
{{- end }}
