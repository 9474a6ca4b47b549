{{- range $role, $_ := .Values.roles }}
{{- $it := dict "root" $ "role" $role }}
---
# It names each pod, also one that is not ready: a node serves data with the controller down.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "varve.name" $it }}
  labels: {{- include "varve.labels" $it | nindent 4 }}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {{- include "varve.labels" $it | nindent 4 }}
  ports: [{name: api, port: 7480}]
{{- end }}
