{{/* These take (list $ COMPONENT). */}}
{{- define "paddock.selector" -}}
app.kubernetes.io/name: paddock
app.kubernetes.io/instance: {{ (first .).Release.Name | quote }}
app.kubernetes.io/component: {{ last . }}
{{- end }}

{{- define "paddock.labels" -}}
{{ include "paddock.selector" . }}
app.kubernetes.io/version: {{ (first .).Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ (first .).Release.Service }}
{{- end }}

{{/* The name, namespace and labels of an object named RELEASE-COMPONENT. */}}
{{- define "paddock.metadata" -}}
name: {{ (first .).Release.Name }}-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels: {{- include "paddock.labels" . | nindent 2 }}
{{- end }}

{{/* These take $. */}}
{{- define "paddock.sandboxNamespace" -}}
{{ .Values.sandbox.namespace | default (print .Release.Name "-sandboxes") }}
{{- end }}

{{- define "paddock.keysSecret" -}}
{{ .Values.existingSecrets.keys | default (print .Release.Name "-keys") }}
{{- end }}

{{/* NAMESPACE/NAME of the release that the cluster's CRDs belong to: this one, if there are none yet. */}}
{{- define "paddock.crdOwner" -}}
{{- with lookup "apiextensions.k8s.io/v1" "CustomResourceDefinition" "" "sandboxes.paddock.dev" -}}
{{ dig "annotations" "meta.helm.sh/release-namespace" "" .metadata }}/{{ dig "annotations" "meta.helm.sh/release-name" "" .metadata }}
{{- else -}}
{{ .Release.Namespace }}/{{ .Release.Name }}
{{- end }}
{{- end }}

{{- define "paddock.ownsCrds" -}}
{{ if and .Values.installCrds (eq (include "paddock.crdOwner" .) (print .Release.Namespace "/" .Release.Name)) }}true{{ end }}
{{- end }}
