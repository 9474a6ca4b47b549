{{/* Each takes a dict of root, the chart's context, and role. */}}

{{- define "varve.name" -}}
{{ .root.Release.Name | trunc 40 | trimSuffix "-" }}-{{ .role }}
{{- end }}

{{- define "varve.labels" -}}
app.kubernetes.io/name: varve
app.kubernetes.io/instance: {{ .root.Release.Name | quote }}
app.kubernetes.io/component: {{ .role }}
{{- end }}

{{- define "varve.domain" -}}
{{ include "varve.name" . }}.{{ .root.Release.Namespace }}.svc
{{- end }}

{{/* Nodes name each controller, since one that lacks Temporal is not ready, yet grants txns. */}}
{{- define "varve.controllers" -}}
{{- $controller := dict "root" .root "role" "controller" }}
{{- $urls := list }}
{{- range until (int .root.Values.roles.controller.replicas) }}
{{- $urls = append $urls (printf "http://%s-%d.%s:7480" (include "varve.name" $controller) (add1 .) (include "varve.domain" $controller)) }}
{{- end }}
{{- join "," $urls }}
{{- end }}

{{- define "varve.env" -}}
{{- $values := .root.Values -}}
- {name: VARVE_LISTEN, value: ":7480"}
- name: VARVE_TOKEN
  valueFrom: {secretKeyRef: {name: {{ $values.secret | quote }}, key: token}}
{{- if ne .role "compute" }}
- {name: VARVE_STORE, value: {{ $values.store | quote }}}
{{- end }}
{{- if has .role (list "controller" "worker") }}
- name: VARVE_CATALOG
  valueFrom: {secretKeyRef: {name: {{ $values.secret | quote }}, key: catalog}}
- name: VARVE_TEMPORAL_API_KEY
  valueFrom: {secretKeyRef: {name: {{ $values.secret | quote }}, key: temporal-api-key, optional: true}}
- {name: VARVE_TEMPORAL, value: {{ $values.temporal.address | quote }}}
- {name: VARVE_TEMPORAL_NAMESPACE, value: {{ $values.temporal.namespace | quote }}}
- {name: VARVE_TEMPORAL_TLS, value: {{ $values.temporal.tls | quote }}}
{{- if $values.temporal.caSecret }}
- {name: VARVE_TEMPORAL_TLS_CA, value: /etc/varve/temporal-ca/ca.crt}
{{- end }}
{{- if $values.temporal.clientSecret }}
- {name: VARVE_TEMPORAL_TLS_CERT, value: /etc/varve/temporal-client/tls.crt}
- {name: VARVE_TEMPORAL_TLS_KEY, value: /etc/varve/temporal-client/tls.key}
{{- end }}
{{- if eq .role "controller" }}
- {name: VARVE_TEMPORAL_UI, value: {{ $values.temporal.ui | quote }}}
{{- end }}
{{- else }}
- name: POD_NAME
  valueFrom: {fieldRef: {fieldPath: metadata.name}}
- name: VARVE_ID
  valueFrom: {fieldRef: {fieldPath: "metadata.labels['apps.kubernetes.io/pod-index']"}}
- {name: VARVE_ADVERTISE, value: "$(POD_NAME).{{ include "varve.domain" . }}"}
- {name: VARVE_DATA_LISTEN, value: ":{{ include "varve.dataPort" . }}"}
- {name: VARVE_API, value: {{ include "varve.controllers" . | quote }}}
- {name: VARVE_DIR, value: /var/lib/varve/node}
{{- end }}
{{- range $name, $value := merge (dict) (default (dict) (get $values.roles .role).env) $values.env }}
- {name: {{ $name | quote }}, value: {{ $value | replace "$" "$$" | quote }}}
{{- end }}
{{- end }}

{{- define "varve.dataPort" -}}
{{ eq .role "compute" | ternary 5432 7481 }}
{{- end }}
